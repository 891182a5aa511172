"""What a fit assumes and when it stops: `Model`, and the TOML file that describes one."""

import os
import tomllib
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ppl_faraday.catalog.splits import NAMED_SPLITS, ErrorScale, Rule, Split
from ppl_faraday.errors import InputError, check_choice, check_count, check_nside, check_number
from ppl_faraday.files import PathLike, plain
from ppl_faraday.settings.priors import MultiscalePriors, Priors
from ppl_faraday.settings.surveys import Survey


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """The iteration stops at the first step that changes everything by less than this.

    Attributes:
        spectrum, amplitude, sigma_e: the paper's model. Limits on the rms change of
            log C_l over l, the rms change of the log amplitude over rows, and |Δ log σ_e|.
        shift, learned: the multiscale model. Each of its parts must move by less than `shift`
            posterior standard deviations (rms), in each of two steps, and in a small fit in the
            last four together; or else by less than `learned` in its logarithm.
        max_steps: the fit ends here regardless, and says that it did not converge.
    """

    spectrum: float = 0.02
    amplitude: float = 0.01
    sigma_e: float = 0.005
    learned: float = 0.003
    shift: float = 0.3
    max_steps: int = 100

    def __post_init__(self) -> None:
        for name in ("spectrum", "amplitude", "sigma_e", "learned", "shift"):
            check_number(name, getattr(self, name), at_least=0)
        check_count("max_steps", self.max_steps, at_least=1)


@dataclass(frozen=True, kw_only=True)
class Model:
    """Everything that defines a fit, apart from its data and seed.

    Attributes:
        nside: the maps' resolution. The paper's field holds l ≤ 3 nside − 1.
        noise: "paper" or "learned".
        amplitude: "latitude" or "sky".
        extragalactic: "gaussian" or "student".
        split: which rows are trusted: a name, a `Split`, or None for the default rule.
        error_scales: factors on the errors of chosen rows.
        trust: catalogues whose errors are right, by name, bibcode or file name. They add to a
            split that is given, and replace the default rule.
        templates: HEALPix FITS files that may guide the amplitude.
        dispersion: how the paper's model finds σ_e. "vip" maximises the VIP rows' likelihood given
            all other rows. "paper" maximises the paper's own density, which is biased low.
        count_twice: the paper's model takes every row as independent, as the paper did. Otherwise
            a source that several catalogues measure counts once, by its best row.
        priors, multiscale_priors: the priors of both models, and those of the multiscale one alone.
        surveys: what the multiscale model is told of some catalogues' calibration.
        means: HEALPix files of signed maps. The foreground's mean is a fitted multiple of each.

    With the first choice of `noise`, `amplitude` and `extragalactic` it is the paper's model. Any
    other combination is multiscale.
    """

    nside: int = 128
    noise: str = "paper"
    amplitude: str = "latitude"
    extragalactic: str = "gaussian"
    split: str | Split | None = None
    error_scales: tuple[ErrorScale, ...] = ()
    priors: Priors = field(default_factory=Priors)
    stopping: Stopping = field(default_factory=Stopping)
    trust: tuple[str, ...] = ()
    templates: tuple[str, ...] = ()
    dispersion: str = "vip"
    multiscale_priors: MultiscalePriors = field(default_factory=MultiscalePriors)
    count_twice: bool = False
    surveys: tuple[Survey, ...] = ()
    means: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_nside(self.nside)
        check_choice("noise model", self.noise, ("paper", "learned"))
        check_choice("amplitude model", self.amplitude, ("latitude", "sky"))
        check_choice("extragalactic model", self.extragalactic, ("gaussian", "student"))
        check_choice("dispersion estimator", self.dispersion, ("vip", "paper"))
        if not isinstance(self.count_twice, bool):
            raise InputError(f"count_twice must be true or false, not {self.count_twice!r}.")
        if not isinstance(self.split, Split | None):
            check_choice("split", self.split, NAMED_SPLITS)
        for name in "trust", "templates", "means":
            given = getattr(self, name)
            given = given if isinstance(given, list | tuple) else (given,)
            if not all(isinstance(text, str | os.PathLike) for text in given):
                raise InputError(f"{name} must be a name or a list of names, not {given!r}.")
            object.__setattr__(self, name, tuple(map(os.fspath, given)))
        surveys = tuple(self.surveys) if isinstance(self.surveys, list | tuple) else (self.surveys,)
        if not all(isinstance(survey, Survey) for survey in surveys):
            raise InputError("surveys must be a Survey, or a sequence of them.")
        object.__setattr__(self, "surveys", surveys)

    @property
    def multiscale(self) -> bool:
        """Whether it is any model but the paper's."""
        return (self.noise, self.amplitude, self.extragalactic) != ("paper", "latitude", "gaussian")

    @property
    def lmax(self) -> int:
        """The field's band limit."""
        return 3 * self.nside - 1


NAMED_MODELS = {
    "paper": Model(),
    "multiscale": Model(noise="learned", amplitude="sky", extragalactic="student"),
}


def read_model(path: PathLike) -> Model:
    """Read a model file. Any key that it leaves out keeps its default.

    The paths of its templates and means start from the file's own folder.
    """
    try:
        model = model_from_dict(tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
        templates, means = (
            tuple(str(Path(path).parent / name) for name in names)
            for names in (model.templates, model.means)
        )
        return replace(model, templates=templates, means=means)
    except OSError as error:
        raise InputError(
            f"cannot read the model file {path}: {error.strerror}. The built-in models are "
            f"{' and '.join(NAMED_MODELS)}."
        ) from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not a UTF-8 TOML file: {error}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def model_to_dict(model: Model) -> dict[str, Any]:
    """The model in the layout of a model file, with numpy's numbers made plain."""
    return plain(asdict(model))


def model_from_dict(content: dict[str, Any]) -> Model:
    """The inverse of `model_to_dict`."""
    keys = _keys(Model, content, "the top level")
    tables = {"priors": Priors, "multiscale_priors": MultiscalePriors, "stopping": Stopping}
    for name, kind in tables.items():
        keys[name] = kind(**_keys(kind, keys.get(name, {}), f"[{name}]"))
    if isinstance(keys.get("split"), dict):
        split = _keys(Split, keys["split"], "[split]")
        for name in {"vip", "use"} & split.keys():
            split[name] = tuple(_rule(rule, f"[[split.{name}]]") for rule in _listed(split[name]))
        keys["split"] = Split(**split)
    keys["error_scales"] = tuple(map(_error_scale, _listed(keys.get("error_scales", []))))
    surveys = _listed(keys.get("surveys", []))
    keys["surveys"] = tuple(Survey(**_keys(Survey, table, "[[surveys]]")) for table in surveys)
    return Model(**keys)


def _keys(kind: type, content: object, where: str) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise InputError(f"{where} must be a table of keys, not {content!r}.")
    for key in content:
        check_choice(f"key in {where}:", key, (field.name for field in fields(kind)))
    return dict(content)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _rule(content: object, where: str) -> Rule:
    keys = _keys(Rule, content, where)
    keys |= {key: tuple(value) for key, value in keys.items() if isinstance(value, list)}
    return Rule(**keys)


def _error_scale(content: object) -> ErrorScale:
    keys = _keys(ErrorScale, content, "[[error_scales]]")
    if "factor" not in keys:
        raise InputError("each [[error_scales]] needs a `factor`.")
    return ErrorScale(rows=_rule(keys.get("rows", {}), "`rows`"), factor=keys["factor"])
