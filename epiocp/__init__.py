"""Verified optimal interventions for epidemic models. The names below are the whole public interface."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._errors import AccuracyWarning, DataError, EpiocpError, InfeasibleError, ModelError, SolveError
from ._interrupts import interruptible as _interruptible

# These load on first use. So `import epiocp` is instant, and the command can catch Ctrl-C before any library loads.
_LAZY = {
    "Free": "modeling.expressions._values",
    "Model": "modeling.models._model",
    "Problem": "_problem",
    "Rule": "simulation.single._rule",
    "Solution": "results._solution",
    "Trajectory": "results._trajectory",
    "at": "modeling.expressions._constraints",
    "at_end": "modeling.expressions._constraints",
    "bifurcation": "analysis.equilibria._bifurcation",
    "catalog": "_catalog",
    "compare": "studies.crosscheck._compare",
    "effective_r": "analysis.reproduction._reproduction",
    "ensemble": "studies.uncertainty._ensemble",
    "equilibria": "analysis.equilibria._equilibria",
    "fit": "data._fit",
    "invasion_numbers": "analysis.invasion._invasion",
    "load": "_catalog",
    "optimality_system": "analysis.optimality._optimality",
    "peak": "modeling.expressions._peak",
    "plot": "results._plot",
    "prcc": "studies.uncertainty._prcc",
    "periodic_r0": "analysis.reproduction._reproduction",
    "r0": "analysis.reproduction._reproduction",
    "r0_formula": "analysis.reproduction._reproduction",
    "r0_map": "analysis.reproduction._r0_map",
    "read_cases": "data._read",
    "robust": "studies.decisions.robust._robust",
    "sample": "studies.uncertainty._sample",
    "sensitivity_indices": "analysis.reproduction._reproduction",
    "strategies": "studies.decisions._strategies",
    "sweep": "studies.sweep._sweep",
    "total": "modeling.expressions._constraints",
}

if _TYPE_CHECKING:
    from ._catalog import catalog, load
    from ._problem import Problem
    from .analysis.equilibria._bifurcation import bifurcation
    from .analysis.equilibria._equilibria import equilibria
    from .analysis.invasion._invasion import invasion_numbers
    from .analysis.optimality._optimality import optimality_system
    from .analysis.reproduction._r0_map import r0_map
    from .analysis.reproduction._reproduction import effective_r, periodic_r0, r0, r0_formula, sensitivity_indices
    from .data._fit import fit
    from .data._read import read_cases
    from .modeling.expressions._constraints import at, at_end, total
    from .modeling.expressions._peak import peak
    from .modeling.expressions._values import Free
    from .modeling.models._model import Model
    from .results._plot import plot
    from .results._solution import Solution
    from .results._trajectory import Trajectory
    from .simulation.single._rule import Rule
    from .studies.crosscheck._compare import compare
    from .studies.decisions._strategies import strategies
    from .studies.decisions.robust._robust import robust
    from .studies.sweep._sweep import sweep
    from .studies.uncertainty._ensemble import ensemble
    from .studies.uncertainty._prcc import prcc
    from .studies.uncertainty._sample import sample
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'epiocp' has no attribute {name!r}")
        with _interruptible():  # an interrupted import of a compiled library may end as an ImportError
            globals()[name] = getattr(_import_module(f".{_LAZY[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "DataError",
    "EpiocpError",
    "Free",
    "InfeasibleError",
    "Model",
    "ModelError",
    "Problem",
    "Rule",
    "Solution",
    "SolveError",
    "Trajectory",
    "at",
    "at_end",
    "bifurcation",
    "catalog",
    "compare",
    "effective_r",
    "ensemble",
    "equilibria",
    "fit",
    "invasion_numbers",
    "load",
    "optimality_system",
    "peak",
    "periodic_r0",
    "plot",
    "prcc",
    "r0",
    "r0_formula",
    "r0_map",
    "read_cases",
    "robust",
    "sample",
    "sensitivity_indices",
    "strategies",
    "sweep",
    "total",
]
