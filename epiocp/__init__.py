"""Verified optimal interventions for epidemic models. The names below are the whole public interface."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._errors import AccuracyWarning, DataError, EpiocpError, InfeasibleError, ModelError, SolveError
from ._interrupts import interruptible as _interruptible

# These load on first use. So `import epiocp` is instant, and the command can catch Ctrl-C before any library loads.
_LAZY = {
    "Free": "modeling._values",
    "Model": "modeling._model",
    "Problem": "_problem",
    "Rule": "simulation._rule",
    "Solution": "results._solution",
    "Trajectory": "results._trajectory",
    "at": "modeling._constraints",
    "at_end": "modeling._constraints",
    "bifurcation": "analysis._bifurcation",
    "catalog": "_catalog",
    "compare": "studies._compare",
    "effective_r": "analysis._reproduction",
    "ensemble": "studies._ensemble",
    "equilibria": "analysis._equilibria",
    "fit": "data._fit",
    "load": "_catalog",
    "optimality_system": "analysis._optimality",
    "peak": "modeling._peak",
    "plot": "results._plot",
    "prcc": "studies._prcc",
    "r0": "analysis._reproduction",
    "r0_formula": "analysis._reproduction",
    "r0_map": "analysis._r0_map",
    "read_cases": "data._read",
    "robust": "studies._robust",
    "sample": "studies._sample",
    "sensitivity_indices": "analysis._reproduction",
    "strategies": "studies._strategies",
    "sweep": "studies._sweep",
    "total": "modeling._constraints",
}

if _TYPE_CHECKING:
    from ._catalog import catalog, load
    from ._problem import Problem
    from .analysis._bifurcation import bifurcation
    from .analysis._equilibria import equilibria
    from .analysis._optimality import optimality_system
    from .analysis._r0_map import r0_map
    from .analysis._reproduction import effective_r, r0, r0_formula, sensitivity_indices
    from .data._fit import fit
    from .data._read import read_cases
    from .modeling._constraints import at, at_end, total
    from .modeling._model import Model
    from .modeling._peak import peak
    from .modeling._values import Free
    from .results._plot import plot
    from .results._solution import Solution
    from .results._trajectory import Trajectory
    from .simulation._rule import Rule
    from .studies._compare import compare
    from .studies._ensemble import ensemble
    from .studies._prcc import prcc
    from .studies._robust import robust
    from .studies._sample import sample
    from .studies._strategies import strategies
    from .studies._sweep import sweep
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
    "load",
    "optimality_system",
    "peak",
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
