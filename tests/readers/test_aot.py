"""Telemetry in the AOT standard, written by aotpy from the simulated scene."""

import functools
import gzip
import sys
import warnings
from pathlib import Path
from unittest import mock

import aotpy
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import fastttkf
from fastttkf import InputError, ao
from fastttkf.ao.simulation.scene import Scene
from fastttkf.readers.aot import read_aot
from tests.telescopes import Night, pyramid, small_night


@functools.cache
def short_night():
    return Night(Scene(4), frames=50, fresh=50)


class Bench:
    """A night as an AOT system, with its subapertures in a shuffled order."""

    def __init__(self, night=None, sensor=aotpy.ShackHartmann):
        night = night or short_night()
        valid = night.scene.valid
        lit = int(valid.sum())
        order = np.random.default_rng(0).permutation(lit)
        self.rows = np.r_[order, order + lit]
        slopes, self.commands = night.telemetry()
        self.slopes, self.interaction = slopes[:, self.rows], night.measured()[self.rows]
        self.index_map = np.full(valid.shape, -1)
        self.index_map[valid] = np.argsort(order)
        self.places = 0.5 * np.argwhere(night.scene.actuators)
        self.m = len(self.places)
        self.telescope = aotpy.MainTelescope("telescope")
        self.sensor = sensor(
            "sensor",
            source=aotpy.NaturalGuideStar("star"),
            n_valid_subapertures=lit,
            measurements=aotpy.Image("slopes", np.stack(np.split(self.slopes, 2, 1), 1)),
            subaperture_mask=aotpy.Image("mask", self.index_map),
            **({"n_sides": 4, "dimensions": 2} if sensor is aotpy.Pyramid else {}),
        )
        self.mirror = aotpy.DeformableMirror(
            "mirror",
            telescope=self.telescope,
            n_valid_actuators=self.m,
            actuator_coordinates=[aotpy.Coordinates(x, y) for y, x in self.places],
        )
        self.loops = []
        self.loop = self.add("high", self.mirror, self.commands, self.interaction)

    def add(self, name, mirror, commands, interaction):
        loop = aotpy.ControlLoop(
            name, input_sensor=self.sensor, commanded_corrector=mirror, delay=2
        )
        loop.commands = aotpy.Image(f"{name} commands", commands)
        if interaction is not None:
            loop.interaction_matrix = by_lenslet(f"{name} interaction", interaction)
        self.loops.append(loop)
        return loop

    def add_tilt(self, interaction):
        mirror = aotpy.TipTiltMirror("tip-tilt", telescope=self.telescope)
        return self.add("tilt", mirror, self.commands[:, :2] + 1, interaction)

    def write(self):
        mirrors = {loop.commanded_corrector.uid: loop.commanded_corrector for loop in self.loops}
        aotpy.AOSystem(
            ao_mode="SCAO",
            main_telescope=self.telescope,
            sources=[self.sensor.source],
            wavefront_sensors=[self.sensor],
            wavefront_correctors=list(mirrors.values()),
            loops=self.loops,
        ).write_to_file("night.fits", overwrite=True)
        return "night.fits"

    def read(self, name=None, **given):
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            found = read_aot(self.write(), name, given)
        self.notes = "\n".join(str(note.message) for note in notes)
        return found


def by_lenslet(name, matrix):
    return aotpy.Image(name, np.stack(np.split(matrix, 2), axis=1))


def clock(name, frames):
    return aotpy.Time(name, frame_numbers=[int(frame) for frame in frames])


@pytest.fixture
def bench(shell):
    return Bench()


@pytest.fixture
def learn(monkeypatch):
    monkeypatch.setattr(ao, "learn", stub := mock.Mock())
    return stub


def test_all_that_the_file_has_is_read(bench):
    reference = bench.slopes.mean(axis=0)
    bench.sensor.ref_measurements = aotpy.Image("reference", reference.reshape(2, -1))
    bench.loop.ref_commands = aotpy.Image("flat", np.arange(bench.m) / 100)
    bench.loop.commands.unit, bench.mirror.stroke, bench.loop.delay = "um", 1e-3, 2.5
    found = bench.read()
    assert not bench.notes
    assert_allclose(list(found.pop("limit").values()), np.outer([-1e3, 1e3], np.ones(bench.m)))
    expected = {name: getattr(bench, name) for name in ("slopes", "commands", "interaction")}
    expected |= {"valid": bench.index_map, "actuators": bench.places, "reference": reference}
    expected |= {"flat": np.arange(bench.m) / 100, "delay": 2.5}
    np.testing.assert_equal(found, expected)


def test_axes_in_the_other_order_are_told_by_their_sizes(bench):
    bench.sensor.measurements.data = bench.sensor.measurements.data.swapaxes(1, 2)
    bench.loop.interaction_matrix.data = bench.loop.interaction_matrix.data.swapaxes(0, 1)
    found = bench.read()
    assert_array_equal(found["slopes"], bench.slopes)
    assert_array_equal(found["interaction"], bench.interaction)


@pytest.mark.parametrize("step", [1, 3])
def test_frame_numbers_pair_slopes_with_commands(bench, step):
    for image, dropped in ((bench.sensor.measurements, [7, 8]), (bench.loop.commands, [0, 20])):
        kept = np.delete(np.arange(50), dropped)
        image.data, image.time = image.data[kept], clock(image.name, 10**6 + step * kept)
    found = bench.read()
    bench.slopes[[7, 8]] = bench.commands[20] = np.nan
    assert_array_equal(found["slopes"], bench.slopes[1:])
    assert_array_equal(found["commands"], bench.commands[1:])
    assert "do not share 1 frame" in bench.notes
    assert ("rise by 3" in bench.notes) == (step == 3)


@pytest.mark.parametrize("dimensions", [1, 2, 4])
def test_a_pyramid_has_signals_and_no_lenslets(shell, dimensions):
    bench = Bench(sensor=aotpy.Pyramid)
    bench.sensor.dimensions = dimensions
    bench.sensor.n_valid_subapertures = len(bench.rows) // dimensions
    bench.sensor.measurements.data = np.stack(np.split(bench.slopes, dimensions, 1), 1)
    bench.loop.interaction_matrix.data = np.stack(np.split(bench.interaction, dimensions), 1)
    found = bench.read()
    assert "valid" not in found
    assert_array_equal(found["slopes"], bench.slopes)
    assert_array_equal(found["interaction"], bench.interaction)


def test_an_open_loop_has_no_commands_unless_they_are_given(bench):
    bench.loop.closed = False
    assert bench.read()["commands"] is None
    assert "was open" in bench.notes
    assert_array_equal(bench.read(commands=bench.commands)["commands"], bench.commands)


@pytest.mark.parametrize("kind", ["actuators", "modes", "modes_to_measurements", "flags"])
def test_modes_get_a_column_each(bench, rng, kind):
    modes = rng.standard_normal((bench.m, 5))
    padded = np.c_[modes, np.zeros(bench.m)]
    bench.loop.modes_to_commands = aotpy.Image("modes", padded)
    modal = by_lenslet("modal", bench.interaction @ padded)
    if kind == "modes":
        bench.loop.interaction_matrix = modal
    if kind == "modes_to_measurements":
        bench.loop.interaction_matrix, bench.loop.modes_to_measurements = None, modal
    given = {}
    if kind == "flags":
        modes = modes[:, :3] + 1
        given = {"modes": modes, "interaction": bench.interaction @ modes}
    found = bench.read(**given)
    assert_array_equal(found["modes"], modes)
    assert_allclose(found["interaction"], bench.interaction @ modes, atol=1e-9)


def test_a_tip_tilt_mirror_becomes_further_columns(bench, rng):
    tilts = rng.standard_normal((len(bench.rows), 2))
    tilt = bench.add_tilt(tilts)
    tilt.delay = 3
    bench.loops.reverse()
    bench.loops.append(
        aotpy.OffloadLoop(
            "offload", input_corrector=bench.mirror, commanded_corrector=tilt.commanded_corrector
        )
    )
    found = bench.read()
    assert_array_equal(found["interaction"], np.c_[bench.interaction, tilts])
    assert_array_equal(found["commands"], np.c_[bench.commands, tilt.commands.data])
    assert all(said in bench.notes for said in ("2 for 'tip-tilt'", "'offload'", "one delay"))


def test_a_mirror_without_an_interaction_is_named_and_can_be_given_one(bench):
    bench.add_tilt(None)
    assert bench.read()["commands"].shape[1] == bench.m
    assert "'tip-tilt' is left out" in bench.notes
    both = np.c_[bench.interaction, bench.interaction[:, :2]]
    assert bench.read(interaction=both)["commands"].shape[1] == bench.m + 2


def test_equal_loops_need_a_name(bench):
    bench.add("twin", bench.mirror, 2 * bench.commands, bench.interaction)
    for name in (None, "other"):
        with pytest.raises(InputError, match="--loop with one of 'high', 'twin'"):
            bench.read(name)
    assert_array_equal(bench.read("twin")["commands"], 2 * bench.commands)
    assert "not 'high'" in bench.notes


@pytest.mark.parametrize(
    ("part", "field", "value", "said"),
    [
        ("sensor", "measurements", None, "no measurements"),
        ("sensor", "measurements", np.ones((50, 2, 5)), "shape of the measurements"),
        ("sensor", "ref_measurements", np.ones(3), "--reference"),
        ("sensor", "subaperture_mask", np.array([[1, 3], [2, 4]]), "--valid"),
        ("loop", "commands", None, "--commands"),
        ("loop", "commands", np.ones((49, 3)), "--commands"),
        ("loop", "interaction_matrix", None, "--interaction"),
        ("loop", "interaction_matrix", np.ones((5, 2, 3)), "--interaction"),
        ("loop", "modes_to_commands", np.ones((3, 3)), "--modes"),
        ("loop", "ref_commands", np.ones(3), "--flat"),
        ("loop", "delay", 0.002, "--delay"),
        ("loop", "time", clock("time", range(49)), "49 frame numbers"),
        ("loop", "time", clock("time", [*range(49), 0]), "must rise"),
        ("loop", "time", clock("time", [*range(49), 10**9]), "holds only 50"),
        ("mirror", "actuator_coordinates", [aotpy.Coordinates(0.0, 0.0)], "--actuators"),
    ],
)
def test_a_fault_is_named_with_its_flag(bench, shell, part, field, value, said):
    value = aotpy.Image("odd", value) if isinstance(value, np.ndarray) else value
    setattr(getattr(bench, part), field, value)
    line = shell.fails("ao", "learn", bench.write())
    assert "night.fits: " in line
    assert said in line


@pytest.mark.parametrize(
    ("part", "field", "value", "said"),
    [
        ("mirror", "stroke", 1e-6, "--limit"),
        ("mirror", "actuator_coordinates", [], "--actuators"),
        ("sensor", "subaperture_mask", None, "--valid"),
        ("sensor", "ref_measurements", aotpy.Image("far", np.full((2, 12), 99.0)), "--reference 0"),
        ("loop", "delay", None, "--delay"),
        ("loop", "time", aotpy.Time("time", timestamps=[*np.arange(49.0), 60.0]), "1 jump"),
    ],
)
def test_a_doubt_gets_a_note(bench, part, field, value, said):
    setattr(getattr(bench, part), field, value)
    assert "limit" not in bench.read()
    assert said in bench.notes


def test_linked_images_are_read_only_from_beside_the_file(bench):
    fits.writeto("linked.fits", bench.commands + 1)
    bench.loop.commands = aotpy.io.fits.FITSFileImage("linked.fits")
    assert_array_equal(bench.read()["commands"], bench.commands + 1)
    bench.loop.commands = aotpy.io.fits.FITSURLImage("linked.fits")
    with pytest.raises(InputError, match="no commands"):
        bench.read()


def test_damaged_files_and_a_missing_extra_get_one_line(bench, shell, monkeypatch):
    whole = Path(bench.write()).read_bytes()
    for size in (2880, len(whole) // 2, len(whole) - 4000):
        Path("cut.fits").write_bytes(whole[:size])
        assert "damaged" in shell.fails("ao", "learn", "cut.fits")
    monkeypatch.setitem(sys.modules, "aotpy", None)
    assert "fastttkf[aot]" in shell.fails("ao", "learn", "night.fits", code=1)


def test_flags_replace_what_the_file_says(bench, shell, learn):
    bench.loop.delay, bench.mirror.stroke = 99.0, 500.0
    bench.loop.ref_commands = aotpy.Image("flat", np.ones(3))
    Path("night.gz").write_bytes(gzip.compress(Path(bench.write()).read_bytes()))
    np.savetxt("places.csv", 2 * bench.places, delimiter=",", header="x,y")
    flags = ["--delay", 3, "--flat", 0.5, "--low", -7, "--actuators", "places.csv"]
    shell("ao", "learn", "night.gz", *flags)
    found = learn.call_args.kwargs
    assert (found["delay"], found["flat"], found["limit"]["low"]) == (3, 0.5, -7)
    assert_array_equal(found["limit"]["high"], 500)
    assert_array_equal(found["actuators"], 2 * bench.places)
    assert "not both" in shell.fails("ao", "learn", "night.fits", "--limit", 1, "--high", 2)
    assert "do not apply" in shell.fails("ao", "learn", "night.fits", "--transpose")


def test_plain_series_take_the_same_flags(bench, shell, learn):
    modes = np.eye(bench.m, 4)
    arrays = {"commands": bench.commands, "interaction": bench.interaction @ modes, "modes": modes}
    arrays |= {"flat": np.ones(bench.m), "high": np.full(bench.m, 9)}
    np.savez("all.npz", slopes=bench.slopes, **arrays)
    shell("ao", "learn", "all.npz", *(word for key in arrays for word in (f"--{key}", "all.npz")))
    found = learn.call_args.kwargs
    np.testing.assert_equal({key: (found | found["limit"])[key] for key in arrays}, arrays)
    assert "give --interaction" in shell.fails("ao", "learn", "all.npz")
    assert "--loop does not apply" in shell.fails("ao", "learn", "all.npz", "--loop", "high")


@pytest.mark.slow
@pytest.mark.parametrize("sensor", [aotpy.ShackHartmann, aotpy.Pyramid])
def test_a_controller_from_one_file_beats_the_integrator(shell, sensor):
    night = small_night()
    if sensor is aotpy.Pyramid:
        night = Night(Scene(8, sense=pyramid(night.scene.valid)), 0.03, frames=3000, fresh=700)
    bench = Bench(night, sensor)
    kept = np.delete(np.arange(3000), [500, 501, 1700])
    bench.loop.time = clock("time", kept)
    for image in (bench.sensor.measurements, bench.loop.commands):
        image.data = image.data[kept]
    report = shell("ao", "learn", bench.write(), "-o", "controller.ttkf")
    assert ("a Shack-Hartmann sensor" in report) == (sensor is aotpy.ShackHartmann)
    plan = fastttkf.load("controller.ttkf")
    assert plan.details()["dropped_frames"] == 3
    loop = plan.filter()
    assert night.gain(lambda residual: loop.step(residual[bench.rows])) > 1.3
