"""Model files: a `Model` as TOML, and as the plain dictionary that results record."""

import tomllib
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from ppl_faraday._checks import check_choice
from ppl_faraday.catalog.rules import ErrorScale, Rule, Split
from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike, plain
from ppl_faraday.models.priors import Priors
from ppl_faraday.models.settings import NAMED_MODELS, Model, Stopping


def read_model(path: PathLike) -> Model:
    """Read a model file. Any key that it leaves out keeps its default.

    The paths of its templates start from the file's own folder.
    """
    try:
        model = model_from_dict(tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
        return replace(model, templates=tuple(str(Path(path).parent / t) for t in model.templates))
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
    for name, kind in ("priors", Priors), ("stopping", Stopping):
        keys[name] = kind(**_keys(kind, keys.get(name, {}), f"[{name}]"))
    if isinstance(keys.get("split"), dict):
        split = _keys(Split, keys["split"], "[split]")
        for name in {"vip", "use"} & split.keys():
            split[name] = tuple(_rule(rule, f"[[split.{name}]]") for rule in _listed(split[name]))
        keys["split"] = Split(**split)
    keys["error_scales"] = tuple(map(_error_scale, _listed(keys.get("error_scales", []))))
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
