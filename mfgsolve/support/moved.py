"""Keeps the import paths of public names, and those that subclasses of `Sampler` and `Approximation` have used."""

from __future__ import annotations

import importlib
import sys
import types

#: Each earlier module, the present ones that hold its names, and the names that changed.
MOVED: dict[str, tuple[list[str], dict[str, str]]] = {
    "errors": (["support.errors"], {}),
    "validation": (["support.validation"], {}),
    "grid": (["grids.grid"], {}),
    "distribution": (["grids.distribution"], {}),
    "results": (["grids.results", "grids.equilibrium", "grids.paths"], {}),
    "grids.results": (["grids.equilibrium", "grids.paths"], {}),
    "classical.generator": (["grids.generator"], {}),
    "classical.kernels": (
        ["classical.compiled_economy", "equations.compilation"],
        {"Kernels": "CompiledEconomy", "compiled": "on_arrays"},
    ),
    "classical.stationary": (["classical.stationary.solver"], {}),
    "classical.calibration": (["classical.stationary.calibration"], {}),
    "classical.transition": (["classical.dynamics.transition"], {}),
    "classical.linear_response": (["classical.dynamics.linear_response"], {}),
    "classical.krusell_smith_algorithm": (["classical.krusell_smith.algorithm"], {}),
    "training.frame": (["master_equation.stencil"], {}),
    "analysis.simulator": (["master_equation.simulator"], {}),
    "analysis.shocks": (["equations.shocks"], {}),
    "analysis.report": (["verification.report"], {}),
}


def install_earlier_paths() -> None:
    """Make each earlier module importable."""
    for path, (sources, renamed) in MOVED.items():
        stand_in = types.ModuleType(f"mfgsolve.{path}", f"Now in mfgsolve.{sources[0]}.")
        module = sys.modules.setdefault(stand_in.__name__, stand_in)
        for source in sources:
            names = vars(importlib.import_module(f"mfgsolve.{source}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
        vars(module).update({old: getattr(module, new) for old, new in renamed.items()})
        parent, _, name = module.__name__.rpartition(".")
        setattr(importlib.import_module(parent), name, module)
