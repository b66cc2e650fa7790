import hcipy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf import ao
from tests.optics import AIR, WIND, fried_slopes, telescope


def test_slopes_follow_the_fried_definition(rng):
    valid, phases = rng.random((7, 7)) < 0.6, rng.standard_normal((3, 8, 8))
    assert_allclose((telescope(valid).C @ phases.reshape(3, -1).T).T, fried_slopes(phases, valid))


def test_index_map_gives_the_order_of_the_slopes(rng):
    valid = ao.pupil(6)
    order, index_map = rng.permutation(valid.sum()), np.full((6, 6), -1)
    index_map[valid] = order
    mapped, plain = (telescope(mask).C.to_dense().reshape(2, -1, 49) for mask in (index_map, valid))
    assert_array_equal(mapped[:, order], plain)


def test_covariance_equals_hcipys_von_karman():
    grid = hcipy.make_uniform_grid([5, 5], 5 * AIR["pitch"]).shifted([1.0, 1.0])
    expected = hcipy.phase_covariance_von_karman(AIR["r0"], AIR["L0"])(grid)
    model = telescope(4, decay=0.9)
    assert_allclose(model.P0.to_dense()[0], expected, rtol=1e-6)
    assert_allclose(model.Q.to_dense(), 0.19 * model.P0.to_dense())
    assert_allclose(model.A.to_dense(), 0.9 * np.eye(25))


@pytest.mark.parametrize(("x", "y"), [(1, 0), (-2, 1), (0.3, -1.6), (-0.01, 0)])
def test_wind_moves_the_phase_and_leaves_a_positive_noise(x, y):
    model = telescope(9, wind_x=x, wind_y=y, decay=0.999)
    i, j = np.indices((10, 10))
    moved = (model.A @ (3.0 * i + j).ravel()).reshape(10, 10)
    assert_allclose(moved[2:-2, 2:-2], 0.999 * (3 * (i - y) + j - x)[2:-2, 2:-2])
    assert np.linalg.eigvalsh(model.Q.to_dense()).min() > 0


def test_simulator_is_seeded_and_moves_with_the_wind():
    model = telescope(12, wind_x=-2, wind_y=1)
    slopes, phases = ao.simulate(model, 80, seed=3)
    assert_array_equal(slopes, ao.simulate(model, 80, seed=3)[0])
    assert not np.allclose(slopes, ao.simulate(model, 80, seed=4)[0])
    frames = phases.reshape(80, 13, 13)
    assert_allclose(frames[1:, 1:, :-2], frames[:-1, :-1, 2:], atol=0.05)
    noise = slopes - fried_slopes(frames, model.valid)
    assert noise.std() == pytest.approx(ao.slope_noise(10, **AIR), rel=0.03)


@pytest.mark.slow
def test_layers_add_up_to_the_von_karman_structure_function():
    layers = [(7, 0, 3), (-4, 5, 1)]
    runs = [ao.simulate(telescope(12), 150, layers=layers, seed=seed)[1] for seed in range(6)]
    frames, covariance = np.reshape(runs, (-1, 13, 13)), telescope(12).P0.to_dense()[0]
    for gap in (1, 3, 9):
        pairs = (frames[:, gap:] - frames[:, :-gap], frames[:, :, gap:] - frames[:, :, :-gap])
        measured = np.mean([np.mean(differences**2) for differences in pairs])
        assert measured == pytest.approx(2 * (covariance[0] - covariance[gap]), rel=0.1)


def test_description_file_is_a_model(tmp_path):
    np.savez(tmp_path / "model.npz", valid=ao.pupil(5), noise_std=1.5, decay=0.95, **AIR, **WIND)
    loaded = fastttkf.load_model(tmp_path / "model.npz")
    assert_array_equal(loaded.Q, telescope(ao.pupil(5), noise_std=1.5, decay=0.95, **WIND).Q)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"valid": np.ones((3, 4))}, "valid is 3x4"),
        ({"valid": np.zeros((3, 3))}, "lights no lenslet"),
        ({"valid": np.full((3, 3), 0.5)}, "only 0 and 1"),
        ({"r0": -1}, "r0 is -1; it must be above 0"),
        ({"decay": 1.2}, "decay is 1.2"),
        ({"decay": 1}, "no wind"),
        ({"L0": np.inf}, "L0 holds infinity"),
    ],
)
def test_bad_description_names_its_fault(change, message):
    with pytest.raises(fastttkf.InputError, match=message):
        ao.model(**({"valid": ao.pupil(4), "noise_std": 1} | AIR | change))
