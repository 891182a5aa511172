"""The examples in the README and the manual run as written, but on small data and short chains."""

import re
import shlex
import shutil
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import ppl_faraday as pf
from ppl_faraday.cli import cli

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore"),
]

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CATALOGS = "catalogue.fits survey.fits my-survey.fits sample.fits mine.csv groups.csv cluster.csv"
CHAINS = {"chains": 1, "draws": 10, "warmup": 10}
SMALL = {
    "fit": {"nside": 4},
    "simulate": {"sources": 150, "nside": 2},
    "sample": CHAINS,
    "population": CHAINS,
}
# Placeholders and real data. A small catalogue stands in for the download.
UNRUNNABLE, DOWNLOAD = re.compile(r"DATA/|\.\.\."), '"$(ppl-faraday download)"'


@pytest.fixture(scope="module")
def workplace(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("manual"), np.random.default_rng(0)
    table = pf.simulate(sources=80, nside=4).catalog.to_table()["l", "b", "rm", "rm_err", "vip"]
    table["catalog"], table["rm_method"] = "1981ApJS...45...97S", "RM Synthesis"
    table["catalog"][table["vip"]] = "2010ApJ...714.1170M"
    table["RM_peak"], table["cat_id"], table["goodRM_flag"] = table["rm"], range(80), True
    table["snr_polint"], table["stokesI"], table["z_best"] = rng.uniform(
        0, [[30], [1], [2]], (3, 80)
    )
    table["L144"], table["kind"] = 10 ** rng.uniform(25, 28, 80), ["field", "cluster"] * 40
    for name in [*CATALOGS.split(), "positions.csv"]:
        table.write(folder / name)
    pf.fit(table, nside=4, model="paper").save(folder / "run", report=False)
    pf.fit(table, nside=4, model="multiscale").save(folder / "sky", report=False)
    shutil.copy(folder / "run" / "foreground.fits", folder / "opp14_foreground.fits")
    return folder, table


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, workplace, run, tmp_path, monkeypatch):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    folder, table = workplace
    for kind in "", "python":
        monkeypatch.chdir(shutil.copytree(folder, tmp_path / f"examples{kind}"))
        code = "".join(text for own, text in blocks if own == kind)
        code = code.replace(DOWNLOAD, "catalogue.fits")
        if kind:
            run_python(code, table, monkeypatch)
            continue
        for line in re.findall(r"(?:^|&& )ppl-faraday ([^#&\n]*)", code, re.M):
            name, *rest = shlex.split(line)
            if "--around" in rest:  # each would fit and compile anew; cli/test_stack runs the like
                assert cli.commands[name].make_context(name, rest).params["around"]
            elif not UNRUNNABLE.search(line):
                flags = {flag for option in cli.commands[name].params for flag in option.opts}
                rest += [f"--{key}={value}" for key, value in SMALL.get(name, {}).items()]
                rest += {"--overwrite", "--no-report", "--no-latitudes"} & flags
                status, _, errors = run(name, *rest)
                assert status == 0, f"{line}: {errors}"


def run_python(code, table, monkeypatch):
    for name, small in SMALL.items():
        monkeypatch.setattr(pf, name, partial(getattr(pf, name), **small), raising=False)
    monkeypatch.setattr(pf.FitResult, "save", lambda *_, **__: None)
    code = re.sub(r"(num_warmup|num_samples)=\d+", r"\1=3", code)
    given = {"pf": pf, "np": np, "table": table, "paths": ["survey.fits"], "result": pf.load("run")}
    given |= {"catalog": pf.read_catalog(table), "coords": SkyCoord([1, 2], [3, 4], unit="deg")}
    try:
        exec(code, given)
    finally:
        jax.config.update("jax_enable_x64", False)
