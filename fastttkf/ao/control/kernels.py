"""The two ends of a closed loop: residual slopes in, and mirror commands out."""

from typing import NamedTuple

from fastttkf.kernels.arrays import add, all_finite, copy
from fastttkf.kernels.binding import Bound, arguments
from fastttkf.kernels.jit import Floats, Ints, entry
from fastttkf.kernels.packed import Packed, apply
from fastttkf.kernels.status import BAD_INPUT, NOT_FINITE, OK, UPDATE
from fastttkf.kernels.system import System
from fastttkf.methods.controller.delay_line import send


class Mirror(NamedTuple):
    """A mirror as the sensor sees it, and the commands that are on their way to it."""

    interaction: Packed  # commands to slopes, in the sensor's units and order
    fit: Packed  # phase to the commands that cancel it
    source: Ints  # where each of the model's slopes stands among the sensor's
    factors: Floats  # and what turns it into radians per lenslet
    low: Floats  # the limits of each command
    high: Floats
    residual: Floats  # the sensor's slopes
    applied: Floats  # the commands that were on the mirror while they were measured
    sent: Floats  # the delay line, (delay, actuators)
    commands: Floats
    slopes: Floats
    phases: Floats  # (2, states)
    work: Floats


@entry("the controller")
def control(bound: Bound[System, Mirror, Floats], stages: int) -> int:
    """For UPDATE write the open-loop slopes to system.y; otherwise command from the mean."""
    system, mirror, mean = arguments(bound)
    if stages == UPDATE:
        if not all_finite(mirror.applied):
            return BAD_INPUT
        apply(mirror.interaction, mirror.applied, mirror.work, mirror.slopes)
        add(-1.0, mirror.residual, mirror.slopes)
        for i in range(system.y.size):
            system.y[i] = -mirror.factors[i] * mirror.slopes[mirror.source[i]]
        return OK

    phase = mean
    for ahead in range(1, len(mirror.sent)):  # The mean is already one step ahead.
        apply(system.A, phase, system.work, mirror.phases[ahead % 2])
        phase = mirror.phases[ahead % 2]
    draft = mirror.applied
    apply(mirror.fit, phase, mirror.work, draft)
    if not all_finite(draft):
        return NOT_FINITE
    send(draft, mirror.low, mirror.high, mirror.sent)
    copy(mirror.sent[0], mirror.commands)
    return OK
