"""The package works when it is installed away from the checkout, or cannot be written to."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from processes import output_of

import ppl_faraday as pf

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_copy_runs_and_its_demo_finds_the_truth(tmp_path, way):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "ppl_faraday", source / "ppl_faraday", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    pip, offline = (
        (sys.executable, "-m", "pip"),
        ("--no-deps", "--no-index", "--no-build-isolation"),
    )
    if way == "wheel":
        call(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        call("git", "init", "-q", cwd=source)
        call("git", "add", ".", cwd=source)
        call(
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "commit",
            "-qm",
            "Copy",
            cwd=source,
        )
        package = f"git+{source.as_uri()}"
    call(*pip, "install", *offline, "--target", site, package)
    shutil.rmtree(source)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = call(sys.executable, "-c", "import ppl_faraday; print(ppl_faraday.__file__)", **options)
    assert Path(where.strip()).is_relative_to(site)
    command = site / "bin" / "ppl-faraday"
    if way == "git":
        assert "Wrote 50" in call(command, "simulate", "-o", "x.fits", "--sources", 50, **options)
        return
    printed = call(command, "demo", "-q", **options)
    fitted = re.findall(r"sigma_e +10\.0 +(\S+) .*? pixels, (\d+)% have", printed, re.S)
    for folder, (sigma_e, covered) in zip(("demo", "demo/multiscale"), fitted, strict=True):
        assert float(sigma_e) == pytest.approx(10, rel=0.1)
        assert 63 <= int(covered) <= 73
        for name in "sky.png", "report.html", "foreground.fits", "simulation.fits":
            assert (tmp_path / folder / name).stat().st_size > 10_000


def test_nothing_has_to_be_writable_but_the_output(tmp_path):
    """A file in the place of each folder stops even the superuser from writing there."""
    package = tmp_path / "site" / "ppl_faraday"
    shutil.copytree(Path(pf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    code = (
        "import ppl_faraday as pf; from ppl_faraday.mcmc.arviz_compat import az; "
        "print(pf.__file__, pf.fit(pf.simulate(sources=200, nside=2).catalog, nside=2, samples=1))"
    )
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(home))
    assert output_of(code, PYTHONPATH=str(package.parent), **folders).startswith(str(package))
