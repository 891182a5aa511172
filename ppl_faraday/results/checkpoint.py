"""The state of an unfinished fit, on disk."""

import json
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ppl_faraday.errors import InputError
from ppl_faraday.files import atomic_path, plain

CHECKPOINT = "checkpoint.npz"


class Checkpoint:
    """A solver's saved state, which only the fit described by `identity` may resume."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.path = folder / CHECKPOINT
        self.identity = plain(identity)

    def save(self, state: Any) -> None:
        """Replace the saved state."""
        with atomic_path(self.path) as partial:
            np.savez(partial, identity=json.dumps(self.identity), **vars(state))

    def discard_if_foreign(self) -> None:
        """Remove a saved state that this fit could not resume."""
        try:
            self._arrays()
        except InputError:
            self.path.unlink()

    def load(self, kind: type) -> Any:
        """The saved state, of the class `kind`, if there is one."""
        arrays = self._arrays()
        if arrays is not None and arrays.keys() != {field.name for field in fields(kind)}:
            raise InputError(f"{self.path} is damaged: remove it, or choose another folder.")
        return arrays and kind(**arrays)

    def _arrays(self) -> dict[str, Any] | None:
        for left in self.path.parent.glob(f".partial-*-{CHECKPOINT}"):
            left.unlink()
        if not self.path.exists():
            return None
        remedy = "pass --overwrite to start afresh, or choose another folder."
        try:
            with np.load(self.path) as saved:
                theirs = json.loads(str(saved["identity"]))
                others = [key for key, value in self.identity.items() if theirs.get(key) != value]
                if not others:
                    return {name: saved[name][()] for name in saved if name != "identity"}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path} is damaged: {remedy}") from error
        raise InputError(
            f"{self.path.parent} holds an unfinished fit that differs in: {', '.join(others)}. "
            f"Repeat the original command to resume it, {remedy}"
        )
