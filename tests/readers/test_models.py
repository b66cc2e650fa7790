import contextlib
import io
import warnings
import zipfile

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
