"""The kinds of sensor that a controller can be learnt for, one in each folder.

A folder offers one or more functions from a `Bench` to a `Route`. Each returns None if the bench is
not of its kind, and adds to `bench.passed_over` if the user would ask why.
"""

from collections.abc import Callable

from fastttkf.ao.learning.routes import Bench, Route
from fastttkf.ao.learning.sensors.generic import autoregression
from fastttkf.ao.learning.sensors.generic import frozen_flow as on_the_mirror
from fastttkf.ao.learning.sensors.shack_hartmann import frozen_flow

#: In the order in which they are tried: the best informed first. The last takes any bench.
ROUTES: tuple[Callable[[Bench], Route | None], ...] = (
    frozen_flow.route,
    on_the_mirror.route,
    autoregression.on_grid,
    autoregression.of_modes,
)
