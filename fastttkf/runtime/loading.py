"""Reading plans and checkpoints back from their files."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from fastttkf.errors import InputError
from fastttkf.files import PathLike, about
from fastttkf.readers.compressed import unpacked
from fastttkf.runtime import container
from fastttkf.runtime.compiled import Stored
from fastttkf.runtime.contents import Contents
from fastttkf.runtime.plan import Plan

_OPENERS = {"plan": "fastttkf.load", "checkpoint": "fastttkf.restore"}
_OPENERS["Volterra model"] = "fastttkf.restore or 'fastttkf volterra simulate'"


class Opened(NamedTuple):
    """A file's plan, and all that the file holds."""

    plan: Plan
    stored: Stored


@contextmanager
def opened(path: PathLike, *kinds: str) -> Iterator[Opened]:
    """Yield a file of one of these kinds. What the block finds wrong is reported as damage."""
    with about(path):
        header, arrays = container.read(unpacked(path))
        kind = str(header.get("kind"))
        if kind not in kinds:
            hint = f"; open it with {_OPENERS[kind]}" if kind in _OPENERS else ""
            raise InputError(f"is a {kind}, not a {kinds[0]}{hint}")
        try:
            if not all(isinstance(header.get(key), dict) for key in ("settings", "findings")):
                raise InputError("its header is incomplete")
            names = [name for name in arrays if name.startswith("state/")]
            state = {name.removeprefix("state/"): arrays.pop(name) for name in names}
            contents = Contents(header["settings"], arrays)
            with np.errstate(all="ignore"):
                plan = Plan(header.get("method", ""), contents, header["findings"])
                yield Opened(plan, Stored(plan, header, state))
        except InputError as error:
            raise container.damaged(str(error)) from None
