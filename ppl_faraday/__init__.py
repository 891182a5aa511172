"""Separate rotation measures into Galactic foreground, extragalactic part and noise.

The names in `__all__` are the public interface. Each is imported on first use, which keeps
the command quick to start and keeps JAX out of programs that do not need it. Editors and
type checkers see plain imports instead.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    "results.comparison": ["Comparison"],
    "results.foreground": ["Estimate", "Foreground"],
    "results.population_summary": ["population_summary"],
    "results.samples": ["Samples"],
    "workflows.averaging": ["averaged"],
    "workflows.comparing": ["compare"],
    "workflows.exporting": ["export"],
    "workflows.fitting": ["fit"],
    "workflows.new_sources": ["NewSources", "extragalactic"],
    "workflows.populations": ["population"],
    "workflows.reducing": ["multiscale_problem", "reduced_problem"],
    "workflows.residuals": ["residuals"],
    "workflows.result": ["FitResult", "load", "load_foreground", "save"],
    "workflows.sampling": ["sample"],
    "workflows.sweep": ["fit_splits"],
    "workflows.validation": ["cross_validate", "score"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}


if TYPE_CHECKING:
    from ppl_faraday import figures as figures
    from ppl_faraday.catalog.cleaning import Cleaning as Cleaning
    from ppl_faraday.catalog.read import read_catalog as read_catalog
    from ppl_faraday.catalog.rules import ErrorScale as ErrorScale
    from ppl_faraday.catalog.rules import Rule as Rule
    from ppl_faraday.catalog.rules import Split as Split
    from ppl_faraday.catalog.table import Catalog as Catalog
    from ppl_faraday.errors import FaradayWarning as FaradayWarning
    from ppl_faraday.errors import InputError as InputError
    from ppl_faraday.models.hierarchical import collapsed_model as collapsed_model
    from ppl_faraday.models.hierarchical import hierarchical_model as hierarchical_model
    from ppl_faraday.models.model_file import read_model as read_model
    from ppl_faraday.models.multiscale import multiscale_model as multiscale_model
    from ppl_faraday.models.priors import Priors as Priors
    from ppl_faraday.models.settings import Model as Model
    from ppl_faraday.models.settings import Stopping as Stopping
    from ppl_faraday.models.simulate import Simulation as Simulation
    from ppl_faraday.models.simulate import simulate as simulate
    from ppl_faraday.results.comparison import Comparison as Comparison
    from ppl_faraday.results.foreground import Estimate as Estimate
    from ppl_faraday.results.foreground import Foreground as Foreground
    from ppl_faraday.results.population_summary import population_summary as population_summary
    from ppl_faraday.results.samples import Samples as Samples
    from ppl_faraday.workflows.averaging import averaged as averaged
    from ppl_faraday.workflows.comparing import compare as compare
    from ppl_faraday.workflows.exporting import export as export
    from ppl_faraday.workflows.fitting import fit as fit
    from ppl_faraday.workflows.new_sources import NewSources as NewSources
    from ppl_faraday.workflows.new_sources import extragalactic as extragalactic
    from ppl_faraday.workflows.populations import population as population
    from ppl_faraday.workflows.reducing import multiscale_problem as multiscale_problem
    from ppl_faraday.workflows.reducing import reduced_problem as reduced_problem
    from ppl_faraday.workflows.residuals import residuals as residuals
    from ppl_faraday.workflows.result import FitResult as FitResult
    from ppl_faraday.workflows.result import load as load
    from ppl_faraday.workflows.result import load_foreground as load_foreground
    from ppl_faraday.workflows.result import save as save
    from ppl_faraday.workflows.sampling import sample as sample
    from ppl_faraday.workflows.sweep import fit_splits as fit_splits
    from ppl_faraday.workflows.validation import cross_validate as cross_validate
    from ppl_faraday.workflows.validation import score as score
else:
    __all__ = sorted(_HOME)

    def __getattr__(name: str) -> Any:
        if name == "figures":
            return import_module("ppl_faraday.figures")
        if name not in _HOME:
            raise AttributeError(f"module 'ppl_faraday' has no attribute {name!r}")
        return getattr(import_module(f"ppl_faraday.{_HOME[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "figures"]
