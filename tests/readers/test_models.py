import contextlib
import io
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf import InputError, load_model
from fastttkf.readers import archives
from fastttkf.readers.series import open_series
from tests import reference
from tests.readers.test_series import save_mat73
from tests.runtime.test_stored import alter

MATRICES = {
    "A": scipy.sparse.csc_array([[0.5, 0.1], [0, 0.8]]),
    "C": np.array([[1, 2]], np.uint8),
    "Q": np.array([1.0, 2.0]),
    "R": 3,
    "x0": np.array([4.0, 5.0]),
}
WRITERS = {
    "model.MAT": lambda path: scipy.io.savemat(
        path, MATRICES | {"B": np.empty((0, 0))}, appendmat=False
    ),
    "zipped.mat": lambda path: scipy.io.savemat(path, MATRICES, do_compression=True),
    "v73.mat": lambda path: save_mat73(path, **MATRICES),
    "model.npz": lambda path: fastttkf.Model(**MATRICES).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_sparse_integer_and_row_matrices_are_read(tmp_path, name):
    WRITERS[name](tmp_path / name)
    model = load_model(tmp_path / name)
    assert_array_equal(model.A, MATRICES["A"].toarray())
    assert_array_equal(model.C, [[1, 2]])
    assert_array_equal(model.Q, np.diag([1, 2]))
    assert_array_equal(model.x0, [4, 5])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"A": 1, "C": 1, "q": 1, "R": 1}, "has the key 'q'; rename it 'Q'"),
        ({"A": 1, "C": 1, "Q": 1, "R": 1, "P_0": 1}, "rename it 'P0'"),
        ({"valid": [[1]], "pitch": 1, "r0": 1, "l0": 1, "noise_std": 1}, "rename it 'L0'"),
        ({"valid": [[1]], "pitch": 1, "r0": 1}, "has no L0 and no noise_std"),
        ({"A": 1, "C": 1, "R": 1}, "has no Q"),
        ({"A": np.array([None]), "C": 1, "Q": 1, "R": 1}, "A holds Python objects"),
        ({"A": 1, "A_core0": np.ones((1, 1, 1, 1)), "C": 1, "Q": 1, "R": 1}, "two forms"),
        ({"A_core1": np.ones((1, 1, 1, 1)), "C": 1, "Q": 1, "R": 1}, "A_core0 is missing"),
        ({"version": 9}, "needs a newer fastttkf"),
    ],
)
def test_slips_in_keys_are_named(tmp_path, arrays, message):
    np.savez(tmp_path / "model.npz", **arrays)
    with pytest.raises(InputError, match=f"model.npz: .*{message}"):
        load_model(tmp_path / "model.npz")


def test_unknown_key_is_mentioned(tmp_path):
    np.savez(tmp_path / "model.npz", A=1, C=1, Q=1, R=1, start=5)
    with pytest.warns(UserWarning, match="not used: start"):
        assert load_model(tmp_path / "model.npz").x0 is None


def test_member_that_claims_terabytes_is_refused_at_once(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
    )
    with zipfile.ZipFile(tmp_path / "model.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("A.npy", header.getvalue() + bytes(1000))
    with pytest.raises(InputError, match="claims 1000000x1000000"):
        load_model(tmp_path / "model.npz")


@pytest.mark.parametrize(("name", "dt"), [("heat", 0.01), ("building", 0.05)])
def test_slicot_models_are_discretised_compiled_and_run(shell, data, rng, name, dt):
    path, y = data / f"{name}.mat", rng.standard_normal((20, 1))
    assert "R is" in shell.fails("compile", path, "-o", "plan.ttkf")
    shell("compile", path, "--dt", dt, "--Q", 1e-3, "--R", 0.1, "-o", "plan.ttkf")
    np.save("y.npy", y)
    shell("run", "plan.ttkf", "y.npy", "--inputs", "y.npy", "-o", "x.npy")
    A, B, C = (scipy.sparse.csr_array(scipy.io.loadmat(path)[key]).toarray() * 1.0 for key in "ABC")
    A, B, *_ = scipy.signal.cont2discrete((A, B, C, 0), dt)
    theirs = reference.Kalman(A, C, 1e-3 * np.eye(len(A)), np.array([[0.1]]), B)
    assert_allclose(np.load("x.npy"), [theirs.step(row, row) for row in y], atol=1e-7)


def loaded_or_refused(path):
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return load_model(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=150)
@given(data=st.data())
def test_damaged_model_file_is_refused_or_right(tmp_path_factory, name, data):
    path = tmp_path_factory.getbasetemp() / name
    WRITERS[name](path)
    content = bytearray(path.read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    content[place] ^= data.draw(st.sampled_from([1, 8, 64, 255]))
    path.write_bytes(content[: data.draw(st.sampled_from([None, None, place]))])
    if (model := loaded_or_refused(path)) is not None:
        assert np.isfinite(model.C @ (model.A @ np.ones(model.states))).all()
        if name == "model.npz":  # The only one of these formats with checksums throughout.
            assert_array_equal(model.A, MATRICES["A"].toarray())


@pytest.mark.slow
@settings(max_examples=200)
@given(data=st.data())
def test_altered_model_arrays_are_refused_or_run(tmp_path_factory, data):
    path, factor = tmp_path_factory.getbasetemp() / "altered.npz", np.array([[2.0, 1], [1, 2]])
    C = scipy.sparse.csr_array(np.eye(2, 4) + np.eye(2, 4, 1))
    fastttkf.Model(np.full(4, 0.5), C, fastttkf.kron(factor, factor), 1, B=np.ones((4, 1))).save(
        path
    )
    arrays = dict(np.load(path))
    alter(data, {}, arrays)
    np.savez(path, **arrays)
    if (model := loaded_or_refused(path)) is not None:
        assert np.isfinite(
            fastttkf.compile(model, "dense").filter().step(np.ones(model.outputs))
        ).all()


@pytest.mark.parametrize("name", ["string_v7", "string_v73", "time_v7", "time_v73"])
def test_matlabs_objects_are_named_and_never_read_as_numbers(data, name):
    found = archives.entries(data / f"test_{name}.mat")
    assert len(found) > 1
    for key, entry in found.items():
        with pytest.raises(
            InputError, match=f"{key} is a MATLAB (string|datetime|duration|calendar)"
        ):
            entry.read(key)


def test_matrices_beside_matlabs_objects_are_read(data, tmp_path):
    scipy.io.savemat(tmp_path / "plain.mat", MATRICES)
    scipy.io.savemat(tmp_path / "y.mat", {"flow": np.eye(3)})
    for name in ("plain.mat", "y.mat"):
        ours = (tmp_path / name).read_bytes()[128:]
        (tmp_path / name).write_bytes((data / "test_string_v7.mat").read_bytes() + ours)
    with pytest.warns(UserWarning, match="not used: .*string"):
        assert_array_equal(load_model(tmp_path / "plain.mat").C, [[1, 2]])
    assert_array_equal(open_series(tmp_path / "y.mat").array(), np.eye(3))


def test_large_sparse_logical_matrix_and_an_empty_one_are_read(tmp_path):
    C = scipy.sparse.eye_array(20_000, 30_000, dtype=bool, format="csc")
    scipy.io.savemat(tmp_path / "a.mat", {"A": 0.5, "C": C, "Q": 1, "R": 1}, do_compression=True)
    assert load_model(tmp_path / "a.mat").C.to_sparse().sum() == 20_000
    save_mat73(tmp_path / "b.mat", **MATRICES, B=np.zeros(2, np.uint64))
    with h5py.File(tmp_path / "b.mat", "r+") as file:
        file["B"].attrs["MATLAB_empty"] = 1
    assert load_model(tmp_path / "b.mat").inputs == 0


def test_octaves_text_format_says_how_to_save(tmp_path):
    (tmp_path / "m.mat").write_text("# Created by Octave 7.3.0\n# name: R\n# type: scalar\n1\n")
    with pytest.raises(InputError, match="Octave's own format.*-v7"):
        load_model(tmp_path / "m.mat")


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("E", [[[2, 1], [0, 3]], [[2e-9, 1e-9], [1e9, 3e9]], [2, 4], 5])
def test_mass_matrix_is_part_of_the_dynamics(tmp_path, E, dt):
    A, B = np.array([[0.5, 0.25], [-0.5, 0.25]]), np.array([[0.0], [1]])
    full = np.array(E) if np.ndim(E) == 2 else E * np.eye(2)
    np.savez(tmp_path / "m.npz", A=full @ A, B=full @ B, C=[[1, 0]], E=E, Q=1, R=1)
    with warnings.catch_warnings(action="error"):
        model = load_model(tmp_path / "m.npz", dt=dt)
    expected = scipy.signal.cont2discrete((A, B, A, B), dt)[:2] if dt else (A, B)
    assert_allclose(np.hstack([model.A, model.B]), np.hstack(expected), atol=1e-12)


@pytest.mark.parametrize(
    "E", [[[1, 2], [2, 4]], [[0.1, 0.3], [0.2, 0.6]], [[1, 1], [0, 0]], [1, 0], 0]
)
def test_singular_mass_matrix_is_refused(tmp_path, E):
    np.savez(tmp_path / "m.npz", A=-np.eye(2), C=[[1, 0]], E=E, Q=1, R=1)
    with pytest.raises(InputError, match="E is singular"):
        load_model(tmp_path / "m.npz", dt=0.1)


@pytest.mark.parametrize(
    ("A", "continuous"),
    [
        ([[0, 1], [-4, -0.2]], True),
        ([[0, 1], [-0.25, -0.1]], True),
        ([[0, 1], [16, -0.1]], True),
        (np.diag([-2.0] * 1200) + np.eye(1200, k=1), True),
        ([[1, 1], [0, 1]], False),
        ([[0, 1], [-1, 0]], False),
        ([[-1, -1], [1, 0]], False),
        (np.diag([1.2, -0.5]), False),
        (np.eye(3, k=1), False),
    ],
)
def test_model_that_looks_continuous_gets_a_caution_without_dt(tmp_path, A, continuous):
    np.savez(tmp_path / "m.npz", A=A, C=1, Q=1, R=1)
    with warnings.catch_warnings(record=True, action="always") as notes:
        load_model(tmp_path / "m.npz")
    assert ["--dt" in str(note.message) for note in notes] == [True] * continuous


def test_flipped_bit_in_a_stored_series_fails_its_checksum(tmp_path):
    np.savez(path := tmp_path / "y.npz", y=np.ones((5000, 2)))
    content = bytearray(path.read_bytes())
    content[40_000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="Bad CRC"):
        open_series(path).array()


def test_vector_for_c_or_b_is_explained(shell):
    model = fastttkf.Model(0.5, [1, 0], 1, 1, B=[0, 1])
    running = fastttkf.compile(model).filter()
    with pytest.raises(InputError, match=r"1-D C is a diagonal.*\[\[1, 0\]\]"):
        running.step(1.0)
    with pytest.raises(InputError, match=r"1-D B is a diagonal.*\[\[1\], \[0\]\]"):
        running.predict(1.0)
    with pytest.raises(InputError, match="1-D B is a diagonal"):
        fastttkf.Model(0.5, [[1, 0]], 1, 1, B=[0, 1], D=[[1.0]])
    running.plan.save("plan.ttkf")
    np.save("y.npy", np.ones(5))
    assert "[[1, 0]]" in shell.fails("run", "plan.ttkf", "y.npy", "-o", "x.npy")


def test_list_of_masked_rows_keeps_its_masks():
    rows, model = (
        [np.ma.array([1, 99], mask=[0, 1]), np.ma.array([2, 3])],
        fastttkf.Model(0.5, [1, 1], 1, 1),
    )
    assert_array_equal(fastttkf.smooth(model, rows), fastttkf.smooth(model, [[1, np.nan], [2, 3]]))
