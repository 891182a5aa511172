"""Separate rotation measures into Galactic foreground, extragalactic part and noise.

The names in `__all__` are the public interface. Each is imported on first use, which keeps
the command quick to start and keeps JAX out of programs that do not need it.
"""

from importlib import import_module
from typing import Any

from ppl_faraday._version import __version__ as __version__

_MODULES = {
    "catalog.cleaning": ["Cleaning"],
    "catalog.read": ["read_catalog"],
    "catalog.rules": ["ErrorScale", "Rule", "Split"],
    "catalog.table": ["Catalog"],
    "errors": ["FaradayWarning", "InputError"],
    "models.hierarchical": ["collapsed_model", "hierarchical_model"],
    "models.model_file": ["read_model"],
    "models.multiscale": ["multiscale_model"],
    "models.priors": ["Priors"],
    "models.settings": ["Model", "Stopping"],
    "models.simulate": ["Simulation", "simulate"],
    "results.foreground": ["Estimate", "Foreground"],
    "results.population_summary": ["population_summary"],
    "results.samples": ["Samples"],
    "workflows.averaging": ["averaged"],
    "workflows.comparing": ["compare"],
    "workflows.fitting": ["fit"],
    "workflows.new_sources": ["NewSources", "extragalactic"],
    "workflows.populations": ["population"],
    "workflows.reducing": ["multiscale_problem", "reduced_problem"],
    "workflows.residuals": ["residuals"],
    "workflows.result": ["FitResult", "export", "load", "load_foreground", "save"],
    "workflows.sampling": ["sample"],
    "workflows.sweep": ["fit_splits"],
    "workflows.validation": ["cross_validate", "score"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name == "figures":
        return import_module("ppl_faraday.figures")
    if name not in _HOME:
        raise AttributeError(f"module 'ppl_faraday' has no attribute {name!r}")
    return getattr(import_module(f"ppl_faraday.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
