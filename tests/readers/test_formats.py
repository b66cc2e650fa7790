"""Series that come packed, piped, appended, marked or numbered."""

import bz2
import gzip
import io
import lzma
import os
import sys
import threading
import warnings

import control
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf import Caution, InputError
from fastttkf.cli.main import main
from fastttkf.readers import archives
from fastttkf.readers.series import fitted, open_series, read_array
from fastttkf.runtime.plan import with_findings

pytestmark = pytest.mark.filterwarnings("error::fastttkf.Caution")
Y = 900 + np.random.default_rng(0).normal(size=(30, 3)).round(3)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("save", [np.save, np.savetxt])
def test_a_pipe_gives_every_row_as_often_as_it_is_asked(tmp_path, save, pack):
    values, written = np.arange(8000.0) + 0.5, io.BytesIO()
    save(written, values)
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[pack(written.getvalue())]).start()
    series = open_series(pipe)
    assert_array_equal(np.concatenate(list(series.rows())), values)
    assert_array_equal(series.array().ravel(), values)


@pytest.mark.parametrize(("pack", "name"), [(bz2.compress, "bzip2"), (lzma.compress, "xz")])
def test_a_packed_file_that_is_cut_short_is_refused(tmp_path, pack, name):
    (tmp_path / "y").write_bytes(pack(b"1.5\n" * 100)[:-8])
    with pytest.raises(InputError, match=f"damaged {name} file"):
        open_series(tmp_path / "y")


def test_arrays_that_were_appended_are_joined(tmp_path):
    with (path := tmp_path / "y.npy").open("wb") as file:
        for part in (Y[:7], np.asfortranarray(Y[7:9]), Y[9:]):
            np.save(file, part)
    assert_array_equal(open_series(path).array(), Y)
    assert_array_equal(open_series(path, transpose=True).array(), Y.T)
    with path.open("ab") as file:
        file.write(bytes(24))
    with pytest.warns(Caution, match="last 24 bytes"):
        open_series(path)
    with path.open("wb") as file:
        np.save(file, Y), np.save(file, Y[0])
    with pytest.raises(InputError, match="2 arrays whose rows differ"):
        open_series(path)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.float32([1, -9999]), {"_FillValue": np.float32([-9999])}, [1, np.nan]),
        (np.float32([1, 1e20]), {"missing_value": 1e20}, [1, np.nan]),
        (np.float32([1, 9.96921e36]), {"_Netcdf4Dimid": 0}, [1, np.nan]),
        (
            np.int16([500, -1]),
            {"scale_factor": 0.01, "add_offset": 280, "_FillValue": -1},
            [285, np.nan],
        ),
        (np.int16([5, 101]), {"valid_range": [0, 100], "scale_factor": 2.0}, [10, np.nan]),
        (np.int8([-2, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [254, np.nan]),
        (np.int16([1, -32767]), {}, [1, -32767]),
    ],
)
def test_netcdf_marks_and_packing(tmp_path, stored, attributes, expected):
    with h5py.File(tmp_path / "y.nc", "w") as file:
        file.create_dataset("time", data=[0.0, 1.0]).make_scale()
        file.create_dataset("level", data=stored).attrs.update(attributes)
    assert_allclose(open_series(tmp_path / "y.nc").array().ravel(), expected)


def test_fits_table_beside_an_image(tmp_path):
    counts = fits.Column("n", "J", array=[-1] + [4] * 29, null=-1)
    table = fits.BinTableHDU.from_columns([fits.Column("y", "3D", array=Y), counts], name="SLOPES")
    fits.HDUList([fits.PrimaryHDU(np.ones(4)), table]).writeto(path := tmp_path / "y.fits")
    expected = np.column_stack([Y, [np.nan] + [4] * 29])
    assert_array_equal(open_series(path, keys=["slopes"]).array(), expected)
    assert_array_equal(open_series(path, ["N", "y"]).array(), np.roll(expected, 1, 1))
    with pytest.raises(InputError, match="holds PRIMARY, SLOPES.*--columns"):
        open_series(path)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "dia"])
def test_scipys_sparse_file_is_a_matrix(tmp_path, kind):
    scipy.sparse.save_npz(tmp_path / "Q.npz", scipy.sparse.csr_array(Y).asformat(kind))
    assert_array_equal(read_array(tmp_path / "Q.npz", ["Q"]).toarray(), Y)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (b"PAR1", "Parquet.*read_parquet"),
        (b"ARROW1", "Feather.*read_feather"),
        (b"\xd0\xcf\x11\xe0", "Excel.*CSV"),
        (b"CDF\1", "NetCDF-3.*nccopy"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_the_way_out(tmp_path, start, words):
    (tmp_path / "y").write_bytes(start + bytes(100))
    with pytest.raises(InputError, match=words):
        open_series(tmp_path / "y")


def test_a_sound_file_is_not_called_damaged_for_lack_of_memory():
    def load():
        raise MemoryError

    with pytest.raises(InputError, match="y does not fit in the memory"):
        archives.Entry((1,), load).read("y")


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (pd.DataFrame(Y[:, 0]), {}),
        (pd.DataFrame(Y.astype(int)), {}),
        (pd.DataFrame(Y), {"sep": ";", "decimal": ","}),
        (pd.DataFrame(Y, columns=[1, 2, 3]), {}),
    ],
)
def test_numbered_header_is_refused_until_a_flag_settles_it(tmp_path, table, options):
    table.to_csv(path := tmp_path / "y.csv", index=False, **options)
    with pytest.raises(InputError, match="line 1 is ambiguous.*--header yes"):
        open_series(path)
    assert_array_equal(open_series(path, header=True).array(), table)
    assert_array_equal(open_series(path, header=False).array(), [table.columns, *table.values])


@pytest.mark.parametrize("name", [None, "time"])
@pytest.mark.parametrize("index", [pd.date_range("2024-01-01", periods=30), pd.RangeIndex(30)])
def test_numbered_header_after_an_index_is_a_header(tmp_path, index, name):
    pd.DataFrame(Y, index.rename(name)).to_csv(tmp_path / "y.csv")
    assert_array_equal(open_series(tmp_path / "y.csv").array(), Y)


def test_a_first_row_that_only_happens_to_count_is_data(tmp_path):
    (path := tmp_path / "y.csv").write_text("1,2,3\n4,5,6\n7,8,9\n10,11,12\n13,14,15\n")
    assert_array_equal(open_series(path).array().ravel(), range(1, 16))
    path.write_text("0\n0.5\n0.25\n1\n2\n")
    with pytest.warns(Caution, match="line 1 was read as data"):
        assert len(open_series(path).array()) == 5


def test_command_line_takes_the_flag_and_spells_out_control_codes(shell):
    np.savez("model.npz", A=0.9, C=1, Q=1, R=1, **{"\x1b[31mnote": 1})
    shell("compile", "model.npz")
    assert r"\x1b[31mnote" in shell.notes
    pd.Series(Y[:, 0]).to_csv("y.csv", index=False)
    run = "run", "model.ttkf", "y.csv", "-o", "x.npy"
    assert "--header" in shell.fails(*run)
    assert "30 predictions" in shell(*run, "--header", "yes")


def test_sweep_prints_on_a_console_without_greek(tmp_path, monkeypatch):
    np.savez(tmp_path / "model.npz", A=0.9, C=1, Q=1, R=1)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["sweep", str(tmp_path / "model.npz"), "--methods", "dense", "-q"]) == 0
    assert b"dense" in console.buffer.getvalue()
    assert b" us" in console.buffer.getvalue()


def test_system_that_does_not_say_which_time_it_has():
    system = control.ss([[-1.0]], [[1.0]], [[1.0]], [[0.0]], dt=None)
    with warnings.catch_warnings(action="error"):
        model = fastttkf.load_model(system, Q=1, R=1, dt=0.5)
    assert_allclose(model.A.to_dense(), [[np.exp(-0.5)]])
    for build in (fastttkf.Model, fastttkf.load_model):
        with pytest.warns(Caution, match="dt=None"):
            assert build(system, Q=1, R=1).A.to_dense() == -1


@pytest.mark.parametrize("top", ["0,2,5", "0.0,1.0,2.0", "a,b,c", "a title\n0,1,2"])
def test_a_header_that_is_said_to_be_there_may_be_any_numbers(tmp_path, top):
    (path := tmp_path / "y.csv").write_text(top + "\n3,1,4\n1,5,9\n2,6,5\n")
    assert_array_equal(open_series(path, header=True).array(), [[3, 1, 4], [1, 5, 9], [2, 6, 5]])


def test_a_report_spells_out_control_codes():
    plan = with_findings(fastttkf.compile(fastttkf.Model(0.9, 1, 1, 1)), {"why": "\x1b[31mred"})
    assert r"\x1b[31mred" in plan.report()


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(np.random.default_rng(0).integers(500, 900, (30, 3))),
        pd.DataFrame(Y, columns=[0, 2, 4]),
    ],
)
def test_a_first_row_that_may_number_the_columns_gets_a_note(tmp_path, table):
    table.to_csv(path := tmp_path / "y.csv", index=False)
    with pytest.warns(Caution, match="line 1 was read as data.*--header yes"):
        open_series(path)
    assert_array_equal(open_series(path, header=True).array(), table)
    assert len(open_series(path, header=False).array()) == 31


def test_vectors_that_were_appended_are_rows_or_pieces_of_a_column(tmp_path):
    with (path := tmp_path / "y.npy").open("wb") as file:
        for row in Y:
            np.save(file, row)
    for width in (1, 3):
        assert_array_equal(fitted(open_series(path), width, "").array(), Y.reshape(-1, width))
    with pytest.raises(InputError, match="1 value a row"):
        fitted(open_series(path), 2, "")
