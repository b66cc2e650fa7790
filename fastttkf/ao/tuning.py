"""Turning new conditions into the plan that a running spectral filter goes on with.

Pickles of a plan name `retuned` by this module, so it stays here.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from fastttkf.ao.atmosphere.conditions import Conditions
from fastttkf.ao.geometry import Sensor
from fastttkf.ao.state_space import WavefrontModel
from fastttkf.errors import InputError
from fastttkf.methods.compiling import compile_untried
from fastttkf.runtime.compiled import parts_of
from fastttkf.runtime.plan import Plan

_KEYS = [field.name for field in fields(Conditions)]


def retuned(plan: Plan, parameters: Mapping[str, Any]) -> Plan:
    """Return the plan of the same sensor under changed conditions."""
    if unknown := sorted(parameters.keys() - set(_KEYS)):
        raise InputError(f"retune takes {', '.join(_KEYS)}, not {', '.join(unknown)}")
    contents = parts_of(plan).contents
    stored: dict[str, Any] = {key: contents.arrays.get(f"model/{key}") for key in ("valid", *_KEYS)}
    sensor = Sensor(stored.pop("valid"))
    given = {key: value for key, value in parameters.items() if value is not None}
    model = WavefrontModel(sensor, Conditions(**(stored | given)))
    if model.states != plan.states:
        raise InputError("retune cannot change between AR-1 and AR-2; compile a new plan")
    fixed = contents.settings["iterations"] if contents.settings.get("fixed_iterations") else None
    return compile_untried(model, "spectral", dtype=contents.dtype, iterations=fixed)
