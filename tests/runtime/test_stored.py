"""Files that released versions wrote, and what happens when they have been tampered with."""

import contextlib
import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf.runtime import container
from tests import plans, reference
from tests.optics import WIND, telescope

FIXTURES = Path(__file__).parents[1] / "fixtures"


def stored(pattern):
    return pytest.mark.parametrize(
        "path", sorted(FIXTURES.glob(f"v*/{pattern}")), ids=lambda p: p.name
    )


def record_of(path):
    return np.load(path.with_name(path.name.split(".")[0] + ".npz"))


def test_every_method_has_fixtures_in_the_present_format():
    folder = FIXTURES / f"v{container.FORMAT_VERSION}"
    assert {path.name.split(".")[0] for path in folder.glob("*.plan.ttkf")} == set(plans.NAMES)


@stored("*.plan.ttkf")
def test_released_plan_and_checkpoint_still_give_their_results(path):
    y, expected = record_of(path).values()
    # Other processors round float32 differently.
    tolerance = (1e-2 if expected.dtype == np.float32 else 1e-8) * abs(expected).max()
    assert_allclose(reference.run(fastttkf.load(path).filter(), y), expected, atol=tolerance)
    resumed = fastttkf.restore(path.with_name(path.name.replace(".plan", ".checkpoint")))
    assert_allclose(reference.run(resumed, y[4:]), expected[4:], atol=tolerance)


@stored("*.plan.pickle")
def test_released_pickle_of_a_plan_is_that_plan(path):
    y, _ = record_of(path).values()
    filters = (
        pickle.loads(path.read_bytes()).filter(),
        fastttkf.load(path.with_suffix(".ttkf")).filter(),
    )
    for running in filters:
        if running.plan.method == "spectral":
            running.retune(r0=0.1)
    assert_array_equal(*(reference.run(running, y) for running in filters))


@stored("objects.pickle.gz")
def test_released_pickles_of_models_and_running_objects_go_on(path):
    things = pickle.loads(gzip.decompress(path.read_bytes()))
    record = record_of(path)
    y = record["y"]
    frames = zip(record["frames"], record["masks"], strict=True)
    results = {
        "general": reference.run(fastttkf.compile(things["general"]).filter(), y),
        "optics": fastttkf.ao.simulate(things["optics"], 3)[0],
        "filter": reference.run(things["filter"], y),
        "volterra": things["volterra"].update(*y.T),
        "completer": [things["completer"].step(*frame).copy() for frame in frames],
    }
    for name, result in results.items():
        assert_allclose(result, record[name], rtol=1e-4, atol=1e-6, err_msg=name)


def test_released_spectral_plan_does_not_follow_the_compilers_constants(monkeypatch):
    path = FIXTURES / "v1" / "spectral.plan.ttkf"
    y, _ = record_of(path).values()
    before = reference.run(fastttkf.load(path).filter(), y)
    monkeypatch.setattr("fastttkf.methods.spectral.compiler._RIM_SHARE", 0.01)
    assert_array_equal(reference.run(fastttkf.load(path).filter(), y), before)
    anew = fastttkf.compile(telescope(4, **WIND), "spectral")
    assert not np.array_equal(reference.run(anew.filter(), y), before)


@stored("*.volterra.ttkf")
def test_released_volterra_model_still_gives_its_results(path):
    u, y, expected = record_of(path).values()
    assert_allclose(fastttkf.restore(path).update(u, y), expected, atol=1e-6)


@stored("*.model.npz")
def test_released_model_still_has_its_matrices(path):
    model = fastttkf.load_model(path)
    for name, matrix in record_of(path).items():
        assert_allclose(getattr(model, name), matrix, atol=1e-9)


ODD_VALUES = [
    -1,
    0,
    1,
    2,
    3,
    7,
    1000,
    2**31,
    2**62,
    2**70,
    0.5,
    1e300,
    None,
    True,
    "tt",
    "block",
    [],
    [2, 2],
    {},
]


def altered_array(data, array):
    how = data.draw(
        st.sampled_from(["entry", "entry", "shorter", "longer", "turned", "flat", "type"])
    )
    array = np.atleast_1d(array).copy()
    axis = data.draw(st.integers(0, array.ndim - 1))
    if how == "entry" and array.size:
        value = data.draw(st.sampled_from([-1, 0, 1, 2, 5, 100, 2**31 - 1, -(2**40), 1e30, np.nan]))
        with np.errstate(all="ignore"):
            array.flat[data.draw(st.integers(0, array.size - 1))] = np.array(value).astype(
                array.dtype
            )
        return array
    if how == "type":
        with np.errstate(all="ignore"):
            return array.astype(data.draw(st.sampled_from(["f4", "f8", "i4", "i8", "?"])))
    shapes = {
        "shorter": array[(slice(None),) * axis + (slice(1, None),)],
        "longer": array.repeat(2, axis),
    }
    return (shapes | {"turned": array.T}).get(how, array.ravel())


def alter(data, header, arrays):
    tables = [
        table
        for table in (header, header.get("settings"), header.get("keywords"))
        if isinstance(table, dict)
    ]
    table = data.draw(st.sampled_from([arrays, arrays, arrays, *filter(None, tables)]))
    key = data.draw(st.sampled_from(sorted(table)))
    if data.draw(st.integers(0, 9)) == 0:
        del table[key]
    else:
        table[key] = (
            altered_array(data, table[key])
            if table is arrays
            else data.draw(st.sampled_from(ODD_VALUES))
        )


def exercise(opened):
    if isinstance(opened, fastttkf.volterra.Volterra):
        opened.update(np.ones((3, opened.inputs)), np.ones((3, opened.outputs)))
        return opened.simulate(np.ones((4, opened.inputs)))
    running = opened.filter() if isinstance(opened, fastttkf.Plan) else opened
    assert running.plan.report()
    for y in plans.measurements(running.plan, 3):
        running.step(y)
    return running.values([0])


@pytest.mark.slow
@stored("*.ttkf")
@settings(max_examples=100)
@given(data=st.data())
def test_altered_file_with_a_valid_checksum_is_refused_or_runs_safely(path, tmp_path_factory, data):
    header, arrays = container.read(path)
    for _ in range(data.draw(st.integers(1, 2))):
        alter(data, header, arrays)
    altered = tmp_path_factory.getbasetemp() / "altered.ttkf"
    container.write(altered, header, arrays)
    opener = fastttkf.load if ".plan" in path.name else fastttkf.restore
    with contextlib.suppress(fastttkf.InputError, fastttkf.Diverged):
        assert np.isfinite(exercise(opener(altered))).all()


def test_newer_format_says_to_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT_VERSION", 99)
        container.write(tmp_path / "new.ttkf", {}, {})
    with pytest.raises(fastttkf.InputError, match="version 99.*newer fastttkf"):
        fastttkf.load(tmp_path / "new.ttkf")
