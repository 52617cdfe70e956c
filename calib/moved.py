"""Keeps every released import path working after its module has moved."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# An old module and its new place; or, with a colon, a name that left its module or was renamed.
MOVED = {
    "calibration": "measure.calibration",
    "declared": "detectors.declared",
    "diagnosis": "solve.diagnosis",
    "ellipse": "paper.ellipse",
    "errorbox": "paper.errorbox",
    "evidence": "solve.residuals",
    "evidence:Evidence": "solve.residuals:ResidualAnalysis",
    "fixture": "measure.fixture",
    "joint": "solve.joint",
    "junction": "measure.junction",
    "linearization": "detectors.linearization",
    "loads": "solve.loads",
    "loads:FEWEST_STANDARDS": "kit.sufficiency:FEWEST_STANDARDS",
    "measurement": "measure.result",
    "noise": "detectors.noise",
    "powers": "detectors.powers",
    "reading": "measure.estimator",
    "reduction": "paper.reduction",
    "screening": "solve.screen",
    "screening:paper_junctions": "solve.search:paper_junctions",
    "sensing.grid": "sensing.cable.grid",
    "solver": "solve.solver",
    "standards": "kit.standards",
    "survey": "solve.grouping",
    "survey:Station": "solve.grouping:FrequencyData",
    "survey:Survey": "solve.grouping:GroupedCapture",
    "sweep": "detectors.level_sweep",
    "transfer": "kit.transfer",
    "transfer:measure_transfer": "solve.transfer:measure_transfer",
    "verification": "measure.verification",
}


class _Redirection(MetaPathFinder, Loader):
    """An import hook that answers an old module path with the module at its new place."""

    def __init__(self, package: str, table: Mapping[str, str]) -> None:
        self._table = {f"{package}.{old}": f"{package}.{new}" for old, new in table.items()}

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in self._table else None

    def exec_module(self, module: ModuleType) -> None:
        """Imports the moved module under its old path too, and restores the names that have left it.

        Both paths give the same module object, so that there is one copy of its state.
        """
        moved = sys.modules[module.__name__] = import_module(self._table[module.__name__])
        for old, new in self._table.items():
            if old.startswith(f"{module.__name__}:"):
                home, name = new.split(":")
                setattr(moved, old.partition(":")[2], getattr(import_module(home), name))


def redirect(package: str, table: Mapping[str, str]) -> Callable[[str], Any]:
    """Installs an import hook for a package's moved modules, and returns a `__getattr__` for the package.

    That function imports a module, old or new, when it is first used as an attribute.
    """
    sys.meta_path.insert(0, _Redirection(package, table))

    def attribute(name: str) -> Any:
        if name.startswith("_") or not find_spec(f"{package}.{name}"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return import_module(f"{package}.{name}")

    return attribute
