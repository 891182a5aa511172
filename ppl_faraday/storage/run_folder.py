"""The folder of a run of MCMC. It holds a finished run exactly when it holds summary.json.

The chains' pieces stay beside the result, so that a later call can extend them.
"""

import io
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ppl_faraday.errors import InputError
from ppl_faraday.files import (
    FORMAT_VERSION,
    PathLike,
    as_json,
    atomic_path,
    check_not_in_result,
    check_replaceable,
    check_version,
    plain,
    protecting,
    read_json,
    writable_folder,
    write_text,
)
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.chains import Piece, length_of
from ppl_faraday.mcmc.goal import SamplerOptions
from ppl_faraday.ownership import (
    CHAINS,
    COMPARISON_HTML,
    COMPARISON_JSON,
    POSTERIOR,
    REPORT,
    RUN_IDENTITY,
    SUMMARY,
    chain_pieces,
    holds_fit,
    holds_run,
    is_ours,
    remove_if_ours,
)
from ppl_faraday.storage.folder import finished_run, read_run_summary, sample_command, write_fit
from ppl_faraday.storage.lock import locked

_AFRESH = "pass --overwrite to start afresh."


@contextmanager
def claim_run_folder(folder: Path, names: Iterable[str], *, overwrite: bool) -> Iterator[None]:
    """Keep other runs out of the folder during the block, and refuse to lose anything in it.

    The files of a run that is there already pass: `extending` and `Run` decide whether it goes on.

    Args:
        names: the files that the run writes, beside posterior.nc, summary.json and its chains.
    """
    with locked(folder):
        has_run = holds_run(folder)
        for path in (folder / name for name in (SUMMARY, POSTERIOR, *names)):
            check_replaceable(path, overwrite=overwrite or (has_run and is_ours(path)))
        if os.path.lexists(folder / CHAINS) and not (folder / CHAINS).is_dir():
            raise InputError(f"{folder / CHAINS} is a file, where a folder is to go. Move it.")
        if not is_ours(folder / RUN_IDENTITY):
            for path in folder / RUN_IDENTITY, *chain_pieces(folder):
                check_replaceable(path, overwrite=overwrite)
        yield


@contextmanager
def claim_population_folder(
    output: PathLike | None, *names: str, inputs: Iterable[Any], overwrite: bool
) -> Iterator[None]:
    """`claim_run_folder` for the output of `population` or `stack`, if there is one.

    Args:
        names: the files that it writes beside those of any run and report.html.
        inputs: what it reads, as `protecting` takes them.
    """
    if output is None:
        yield
        return
    folder = Path(output)
    if holds_fit(folder):
        raise InputError(
            f"{folder} holds a fit, whose summary would be lost. Choose another folder."
        )
    check_not_in_result(folder)
    with protecting(*inputs), claim_run_folder(folder, [REPORT, *names], overwrite=overwrite):
        yield


def extending(folder: Path | None, options: SamplerOptions) -> SamplerOptions:
    """The options, with the draws of any finished run in the folder that they would extend.

    A request that would add nothing to that run, or lose any of it, is refused.
    """
    if folder is None or options.overwrite:
        return options
    chains, draws = options.goal.chains, options.goal.draws
    has_states = is_ours(folder / RUN_IDENTITY)
    summary = folder / SUMMARY
    if not (summary.exists() or ((folder / POSTERIOR).exists() and not has_states)):
        return options  # draws without a summary, beside pieces, are of an interrupted save
    saved = read_run_summary(folder) if has_states else {}
    if "mixed" not in saved:
        raise InputError(
            f"{folder} already holds a run, which cannot be extended: the states of its chains are "
            "gone, or were never saved. Pass --overwrite to replace it with a new run."
        )
    longer = draws > saved["draws"] if draws else not saved["mixed"]
    fewer = chains < saved["chains"] or (draws or saved["draws"]) < saved["draws"]
    if fewer or not (longer or chains > saved["chains"]):
        raise InputError(
            f"{folder} already holds a run of {saved['chains']} chains with {saved['draws']:,} "
            "draws each. To extend it, ask for more --draws or more --chains, and no fewer of "
            "either. Pass --overwrite to replace it."
        )
    return replace(options, goal=replace(options.goal, kept=int(saved["draws"])))


class Run:
    """A run on its way into its folder, which only the same `identity` may resume or extend.

    An earlier finished run stays in place until this one is complete.
    """

    def __init__(self, folder: Path, identity: dict[str, Any], *, overwrite: bool) -> None:
        self.folder, self.overwrite = folder, overwrite
        self.pieces = self.folder / CHAINS
        self.identity = plain({**identity, "format_version": FORMAT_VERSION})
        if (folder / SUMMARY).exists() and not overwrite:
            finished = read_run_summary(folder)
            self._require_same({key: finished.get(key) for key in self.identity})

    def _require_same(self, saved: dict[str, Any]) -> None:
        others = [key for key in self.identity | saved if saved.get(key) != self.identity.get(key)]
        if others:
            differences = ", ".join(f"{key} ({saved.get(key)})" for key in others)
            raise InputError(
                f"{self.folder} already holds a run with another {differences}. Repeat the "
                f"original command to go on with it, or {_AFRESH}"
            )

    def resume(self, chains: int) -> list[list[Piece]]:
        """Each chain's finished pieces. With `overwrite`, those of another run are discarded."""
        try:
            by_chain = self._read(chains)
        except InputError:
            if not self.overwrite:
                raise
            for piece in chain_pieces(self.folder):
                piece.unlink()
            by_chain = [[] for _ in range(chains)]
        writable_folder(self.pieces)
        write_text(self.folder / RUN_IDENTITY, as_json(self.identity))
        return by_chain

    def _path(self, chain: int, before: list[Piece]) -> Path:
        return self.pieces / f"chain{chain}-from{length_of(before)}.npz"

    def _read(self, chains: int) -> list[list[Piece]]:
        by_chain: list[list[Piece]] = [[] for _ in range(chains)]
        if not chain_pieces(self.folder):
            return by_chain
        path = self.folder / RUN_IDENTITY
        try:
            saved_identity = dict(read_json(path))
            for chain, pieces in enumerate(by_chain if saved_identity == self.identity else []):
                while (path := self._path(chain, pieces)).exists():
                    with np.load(path) as saved:
                        names = [name for name in saved if not name.startswith("arr_")]
                        state = [saved[f"arr_{i}"] for i in range(len(saved) - len(names))]
                        pieces.append(Piece({name: saved[name] for name in names}, state))
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as e:
            raise InputError(f"{path} is damaged: {_AFRESH}") from e
        self._require_same(saved_identity)
        return by_chain

    def save(self, chain: int, before: list[Piece], piece: Piece) -> None:
        """Keep the piece that follows a chain's earlier ones."""
        arrays: dict[str, Any] = piece.draws
        with atomic_path(self._path(chain, before)) as partial:
            np.savez(partial, *piece.state, **arrays)

    def finish(
        self,
        groups: Mapping[str, xr.Dataset],
        summary: dict[str, Any] | Fit,
        pages: Mapping[str, str] | None = None,
    ) -> None:
        """Write the result, and remove whatever described an earlier run.

        A whole fit may stand in for the `summary`, and makes the folder that of a fit too.
        """
        text = as_json(summary.summary if isinstance(summary, Fit) else summary)
        with atomic_path(self.folder / POSTERIOR) as partial:
            partial.write_bytes(_as_netcdf(groups))
            for name in SUMMARY, COMPARISON_JSON, COMPARISON_HTML:
                remove_if_ours(self.folder / name)
        if isinstance(summary, Fit):
            write_fit(summary, self.folder, pages or {})
        else:
            for name, content in {**(pages or {}), SUMMARY: text}.items():
                write_text(self.folder / name, content)


def _as_netcdf(groups: Mapping[str, xr.Dataset]) -> memoryview:
    """The content of posterior.nc. It is made in memory, for the reason given in `hdf5`."""
    content = io.BytesIO()
    xr.DataTree.from_dict(dict(groups)).to_netcdf(content, engine="h5netcdf")
    return content.getbuffer()


def read_posterior(fit_folder: Path, *, full: bool = False) -> dict[str, xr.Dataset]:
    """The groups of the finished run in a fit's folder."""
    path, command = (
        finished_run(fit_folder, full=full) / POSTERIOR,
        sample_command(fit_folder, full),
    )
    try:
        # Given a path, xarray can answer from a handle that is still open on a replaced file.
        with open(path, "rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        version = groups["posterior"].attrs["format_version"]
    except MemoryError:
        raise
    except Exception as error:  # the libraries fail in many ways on a damaged file
        raise InputError(
            f"{path} is missing or damaged. Restore it, or run `{command} --overwrite`."
        ) from error
    check_version(version, path)
    return groups
