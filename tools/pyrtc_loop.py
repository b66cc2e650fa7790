"""Run a learnt controller inside pyRTC, on its simulated hardware.

python -m tools.pyrtc_loop

It calibrates, records telemetry under pyRTC's integrator, learns from that, and prints what each
controller leaves. To run a plan on your own pyRTC, copy `LearntLoop`. The rest steps the components
by hand in one thread, so that every run gives the same figures.
"""

import contextlib
import uuid

import numpy as np
from pyrtc.hardware.synthetic_systems import SyntheticSHWFS, SyntheticWFC
from pyrtc.logging_utils import configure_logging
from pyrtc.loop import Loop
from pyrtc.slopes_process import SlopesProcess
from pyrtc.streams import clear_shms

from fastttkf import ao

LENSLETS, PIXELS, ACTUATORS = 8, 8, 32  # across the sensor, across a lenslet, and in all
FRAME_RATE = 200  # Hz
DELAY, SETTLING, RECORDED, FRESH = 2, 100, 3000, 600  # frames
GAINS, CONDITIONINGS = (0.2, 0.35, 0.5, 0.65, 0.8), (3, 10, 100)
STREAMS = ("wfs_raw", "wfs", "signal", "signal_2d", "wfc", "wfc_2d")


class LearntLoop(Loop):
    """A loop with one more function, `learnt_controller`, for the `functions` of its config."""

    def use(self, plan):
        """Flatten the mirror, as a new filter assumes. Call this while the loop is stopped."""
        self.controller = plan.filter()
        self.flatten()

    def learnt_controller(self):
        slopes = self._read_signal()
        if slopes is not None:  # None means that the watchdog gave up waiting.
            self.send_to_wfc(self.controller.step(slopes).astype(self.wfc_dtype))


class SteppedSensor(SyntheticSHWFS):
    """The synthetic sensor, with a disturbance that follows its frames and not the clock."""

    disturbed = True

    def _modal_disturbance(self, elapsed_seconds):
        return self.disturbed * super()._modal_disturbance(self.frame_counter / FRAME_RATE)


class System:
    """The four components. `cleanup` is an ExitStack, which closes them and frees their memory."""

    def __init__(self, cleanup):
        # Names of its own keep this away from any other pyRTC on the machine.
        prefix = uuid.uuid4().hex[:8]
        names = {stream: f"{prefix}_{stream}" for stream in STREAMS}
        cleanup.callback(clear_shms, names.values())

        def component(kind, **config):
            made = kind({"input_streams": names, "output_streams": names, **config})
            cleanup.callback(made.close)
            return made

        lenslets = {"sub_ap_spacing": PIXELS, "sub_ap_offset_x": 0, "sub_ap_offset_y": 0}
        self.mirror = component(
            SyntheticWFC, name="mirror", num_actuators=ACTUATORS, num_modes=ACTUATORS
        )
        self.sensor = component(
            SteppedSensor,
            width=LENSLETS * PIXELS,
            height=LENSLETS * PIXELS,
            num_modes=ACTUATORS,
            frame_rate_hz=0,  # It never sleeps.
            **lenslets,
        )
        self.sensor.set_dark(np.full(self.sensor.image_shape, self.sensor.background_level))
        self.slopes = component(SlopesProcess, type="SHWFS", signal_type="slopes", **lenslets)
        self.loop = component(LearntLoop, leaky_gain=0.001)

    def measure(self, commands):
        """Return the slopes of one frame with these commands on the mirror."""
        self.loop.send_to_wfc(commands.astype(np.float32))
        self.sensor.expose()
        self.slopes.compute_signal()
        return self.loop.read_stream("signal", block=False).copy()

    def calibrate(self, poke=0.3):
        """Measure the interaction by push and pull, without the disturbance.

        `Loop.compute_im` does the same when the components run in their own threads.
        """
        self.sensor.disturbed = False
        changes = [self.measure(each) - self.measure(-each) for each in poke * np.eye(ACTUATORS)]
        self.loop.im = np.transpose(changes) / (2 * poke)
        self.sensor.disturbed = True

    def run(self, function, start, frames):
        """Close the loop from a flat mirror at frame `start`, with this function of the loop.

        Return the slopes, the commands sent after each, and the mean square of the true residual
        slopes in pixels². All three leave out the first SETTLING frames.
        """
        self.sensor.frame_counter, self.sensor.rng = start, np.random.default_rng(start)
        self.measure(np.zeros(ACTUATORS))
        slopes, commands, errors = [], [], []
        for _ in range(SETTLING + frames):
            # The next frame is exposed while the loop works on the last, which makes the delay 2.
            self.sensor.expose()
            slopes.append(self.loop.read_stream("signal", block=False).copy())
            function()
            self.mirror.send_to_hardware()
            commands.append(self.mirror.current_correction.copy())
            self.slopes.compute_signal()
            errors.append(np.mean(self.sensor.last_slope_signal**2))
        error = self.sensor.slope_to_pixel_gain**2 * np.mean(errors[SETTLING:], dtype=float)
        return np.array(slopes[SETTLING:]), np.array(commands[SETTLING:]), error

    def tune_integrator(self):
        """Leave pyRTC's integrator with the best of the gains and conditionings."""

        def error(setting):
            self.loop.gain = setting[0]
            self.loop.compute_cm(conditioning=setting[1])
            return self.run(self.loop.leaky_integrator, 0, 200)[2]

        settings = [(gain, conditioning) for gain in GAINS for conditioning in CONDITIONINGS]
        self.loop.gain, conditioning = min(settings, key=error)
        self.loop.compute_cm(conditioning=conditioning)


def compare():
    """Return the plan, its error, and that of pyRTC's integrator, on frames after the record."""
    with contextlib.ExitStack() as cleanup:
        system = System(cleanup)
        loop = system.loop
        system.calibrate()
        system.tune_integrator()
        slopes, commands, _ = system.run(loop.leaky_integrator, 0, RECORDED)
        plan = ao.learn(slopes, commands, loop.im, actuators=system.mirror.layout, delay=DELAY)

        theirs = system.run(loop.leaky_integrator, 2 * RECORDED, FRESH)[2]
        loop.use(plan)
        ours = system.run(loop.learnt_controller, 2 * RECORDED, FRESH)[2]
    return plan, ours, theirs


def main():
    configure_logging(level="WARNING")
    plan, ours, theirs = compare()
    print(plan.report())
    print(f"pyRTC's integrator leaves {theirs:.3g} pixels²")
    print(f"the learnt controller leaves {ours:.3g} pixels², {ours / theirs:.2f} times as much")


if __name__ == "__main__":
    main()
