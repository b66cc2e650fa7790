import h5py
import numpy as np
import pytest
import scipy.io
from astropy.io import fits
from numpy.testing import assert_array_equal

from fastttkf import InputError
from fastttkf.readers.series import fitted, open_series, read_array

CLEAN = np.array([[1.5, -0.25], [1250.75, np.nan], [3.125, 0.004], [2, 7.5]])
ROWS = "1.5,-0.25\n1250.75,\n3.125,4e-3\n2,7.5\n"
STAMPED = "".join(f"2024-01-05 10:00:0{k},{row}\n" for k, row in enumerate(ROWS.split()))
TEXTS = {
    "bare": ROWS,
    "quoted header": '"a, volts","b"\n' + ROWS,
    "trailing separators": ("a,b\n" + ROWS).replace("\n", ",\n"),
    "tabs": ("a,b\n" + ROWS).replace(",", "\t"),
    "spaces": ROWS.replace(",\n", ",nan\n").replace(",", "   "),
    "decimal commas": ("a,b\n" + ROWS).replace(",", ";").replace(".", ","),
    "tabs and decimal commas": ROWS.replace(",", "\t").replace(".", ","),
    "CRLF": ROWS.replace("\n", "\r\n"),
    "blank lines": "\n" + ROWS.replace("\n", "\n\n"),
    "title": "Run 5, bench A; 2024\n\na,b\n" + ROWS,
    "title and units": "Run 5,\nvoltage,current\nV,A\n" + ROWS,
    "comment header": "# a,b\n" + ROWS + "# end\n",
    "timestamps": "when,a,b\n" + STAMPED,
    "timestamps without a header": STAMPED,
    "seconds": "Time (s),a,b\n" + "".join(f"0.{k},{row}\n" for k, row in enumerate(ROWS.split())),
    "pandas index": ",0,1\n" + "".join(f"{k},{row}\n" for k, row in enumerate(ROWS.split())),
    "padded by a spreadsheet": "sep=,\n" + ROWS + ",\n,\n",
    "typographic minus": ROWS.replace("-0", "\u22120"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_write_it_equals_the_clean_file(tmp_path, name, encoding):
    (tmp_path / "y.CSV").write_bytes(TEXTS[name].encode(encoding))
    assert_array_equal(open_series(tmp_path / "y.CSV").array(), CLEAN)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("volts\n1,5\n2,25\n3\n", [[1.5], [2.25], [3]]),
        ("a,b\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("1,2\n,\n3,4\n", [[1, 2], [np.nan, np.nan], [3, 4]]),
        (",2\n3,4\n", [[np.nan, 2], [3, 4]]),
        ("True False\nfalse TRUE\n", [[1, 0], [0, 1]]),
        ("7\n", [[7]]),
    ],
)
def test_small_tables(tmp_path, text, expected):
    (tmp_path / "y.txt").write_text(text)
    assert_array_equal(read_array(tmp_path / "y.txt"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\tb\n1,120\t963\n1,160\t5\n", "'1,120' is ambiguous"),
        ("a;b\n1.120;963\n1.160;5\n", "'1.120' is ambiguous"),
        ("1,05\n2,5\n", "'1,05' is ambiguous"),
        ("0,1\n1.5,2.5\n", "line 1 is ambiguous"),
        ("1.5;2\n3;4,5\n", "line 2: '4,5' groups digits or mixes decimal marks"),
        ("1,2\n3,4\n5\n6.5,7\n", "line 3 has 1 cell but the table has 2"),
        ("1,2\n3,4\n5,4x\n6,7\n7,8\n8,9\n", "line 3: '4x' is not a number"),
        ("1.5,2x\n3,4\n5,6\n", "line 1 is neither names nor numbers"),
        ("1.5x\n3\n5\n", "line 1 is neither names nor numbers"),
        ("a,b,c\n1.5,2\n3,4\n", "names 3 columns but 2 follow"),
        ("", "holds no numbers"),
        ("just words\n", "holds no table"),
        ("\x01\x00\x00\x02\x03\x04", "is not a table of text"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, text, message):
    (tmp_path / "y.csv").write_text(text)
    with pytest.raises(InputError, match=f"y.csv: .*{message}"):
        open_series(tmp_path / "y.csv").array()


def test_blank_line_in_a_single_column_is_skipped_aloud(tmp_path):
    (tmp_path / "y.txt").write_text("1\n\n2\n")
    with pytest.warns(UserWarning, match="blank line 2 was skipped"):
        assert_array_equal(open_series(tmp_path / "y.txt").array(), [[1], [2]])


def save_mat73(path, **matrices):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, matrix in matrices.items():
            if hasattr(matrix, "tocsc"):
                group, matrix = file.create_group(name), matrix.tocsc()
                group.attrs["MATLAB_sparse"] = matrix.shape[0]
                group["data"], group["ir"], group["jc"] = matrix.data, matrix.indices, matrix.indptr
            else:
                file[name] = np.atleast_2d(matrix).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "y.npy": np.save,
    "big-endian.npy": lambda path, y: np.save(path, y.astype(">f8")),
    "fortran.npy": lambda path, y: np.save(path, np.asfortranarray(y)),
    "y.npz": lambda path, y: np.savez_compressed(path, notes=[1], y=y),
    "y.MAT": lambda path, y: scipy.io.savemat(path, {"Y": y, "u": 1}, appendmat=False),
    "v73.mat": lambda path, y: save_mat73(path, y=y),
    "y.fits": fits.writeto,
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats_in_either_orientation(tmp_path, name, monkeypatch):
    monkeypatch.setattr("fastttkf.readers.series._PIECE", 6)
    WRITERS[name](tmp_path / name, CLEAN)
    assert_array_equal(list(open_series(tmp_path / name, keys=["y"]).rows()), CLEAN)
    assert_array_equal(open_series(tmp_path / name, keys=["y"], transpose=True).array(), CLEAN.T)
    assert_array_equal(open_series(tmp_path / name, ["1"], keys=["y"]).array(), CLEAN[:, 1:])


@pytest.mark.parametrize(
    ("shape", "width"), [((6,), 6), ((6,), 1), ((1, 6), 1), ((6, 1), 6), ((), 1)]
)
def test_vector_is_one_measurement_or_a_series_of_scalars(tmp_path, shape, width):
    values = np.arange(np.prod(shape)).reshape(shape)
    np.save(tmp_path / "y.npy", values)
    assert_array_equal(
        fitted(open_series(tmp_path / "y.npy"), width, "").array(), values.reshape(-1, width)
    )


@pytest.mark.parametrize("name", ["y.npy", "y.fits"])
def test_header_that_claims_more_than_the_file_holds_is_refused(tmp_path, name):
    WRITERS[name](tmp_path / name, np.zeros((1000, 1000)))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:5760])
    with pytest.raises(InputError, match="claims 1000x1000 numbers"):
        open_series(tmp_path / name)


@pytest.mark.parametrize(
    ("values", "message"), [([1j], "complex"), ([None], "Python objects"), ([], "empty")]
)
def test_arrays_that_are_not_real_numbers_are_named(tmp_path, values, message):
    np.save(tmp_path / "y.npy", np.array(values))
    with pytest.raises(InputError, match=message):
        open_series(tmp_path / "y.npy").array()
