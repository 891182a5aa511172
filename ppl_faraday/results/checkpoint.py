"""The state of an unfinished fit, on disk."""

import json
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ppl_faraday.errors import InputError
from ppl_faraday.files import atomic_path
from ppl_faraday.inference.state import State

CHECKPOINT = "checkpoint.npz"


class Checkpoint:
    """A saved `State`, which only the fit described by `identity` may resume."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.path = folder / CHECKPOINT
        self.identity = json.loads(json.dumps(identity))

    def save(self, state: State) -> None:
        """Replace the saved state."""
        with atomic_path(self.path) as partial:
            np.savez(partial, identity=json.dumps(self.identity), **vars(state))

    def discard_if_foreign(self) -> None:
        """Remove a saved state that this fit could not resume."""
        try:
            self.load()
        except InputError:
            self.path.unlink()

    def load(self) -> State | None:
        """The saved state, if there is one."""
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
                    return State(**{field.name: saved[field.name][()] for field in fields(State)})
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path} is damaged: {remedy}") from error
        raise InputError(
            f"{self.path.parent} holds an unfinished fit that differs in: {', '.join(others)}. "
            f"Repeat the original command to resume it, {remedy}"
        )
