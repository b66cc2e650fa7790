"""The former names of modules whose classes stand in users' pickles."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_PRESENT_NAMES = {
    "fastttkf.ao.atmosphere.sky": "fastttkf.ao.simulation.sky",
    "fastttkf.ao.description": "fastttkf.ao.state_space",
    "fastttkf.video.recall": "fastttkf.video.prediction",
    "fastttkf.video.slopes": "fastttkf.video.local_regression",
}


class FormerNames:
    """An importer that answers a former name with the module that has taken its place."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _PRESENT_NAMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_PRESENT_NAMES[module.__name__])
