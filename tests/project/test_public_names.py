"""The public names, as a program, a type checker and the manual see them."""

import dataclasses
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ppl_faraday as pf

ROOT = Path(__file__).parents[2]


def text(path):
    return (ROOT / path).read_text(encoding="utf-8")


def test_every_public_name_exists_and_is_in_the_manual():
    assert all(getattr(pf, name).__name__ == name for name in pf.__all__)
    listed = re.findall(r"auto(?:function|class|exception):: (\w+)", text("docs/api.md"))
    assert sorted(listed) == pf.__all__


@pytest.mark.slow
def test_mypy_knows_every_name_and_catches_mistakes(tmp_path):
    pytest.importorskip("mypy")
    names = [*pf.__all__, "figures.spectrum", "__version__", "load('run').samples.ess"]
    mistakes = ["pf.fitt", "pf.fit('a.fits', nside='big')", "pf.load('run').sigma"]
    program = ["import ppl_faraday as pf", *(f"reveal_type(pf.{n})" for n in names), *mistakes]
    (path := tmp_path / "user.py").write_text("\n".join(program))
    command = [sys.executable, "-m", "mypy", str(path)]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    types = re.findall(r'Revealed type is "(.*)"', found)
    assert len(types) == len(names)
    assert "Any" not in types
    assert types[-1].endswith("float")
    wrong = [program[int(line) - 1] for line in re.findall(r"user\.py:(\d+): error", found)]
    assert wrong == mistakes


def test_the_table_of_equations_names_code_that_exists():
    page = text("docs/equations.md")
    names = re.findall(r"`(\w+(?:\.\w+)+)`", page)
    assert len(names) > 30
    for name in names:
        assert pkgutil.resolve_name(f"ppl_faraday.{name}")
    listed = set()
    for cell in re.findall(r"^\| ([A-D\d][^|]*) \|", page, re.M):
        for part, first, last in re.findall(r"(?:([A-D])\.)?(\d+)(?:–(?:[A-D]\.)?(\d+))?", cell):
            listed |= {(part, number) for number in range(int(first), int(last or first) + 1)}
    counts = {"": 42, "B": 28, "C": 1, "D": 10}
    assert listed == {(part, k + 1) for part, count in counts.items() for k in range(count)}


def test_the_table_of_priors_names_every_setting():
    named = set(re.findall(r"`(\w+)`", text("docs/multiscale.md")))
    assert {field.name for field in dataclasses.fields(pf.MultiscalePriors)} <= named


def test_every_picture_is_in_the_manual_and_is_small():
    shown = {
        name
        for page in ROOT.glob("docs/*.md")
        for name in re.findall(r"pictures/([\w.]+)", text(page))
    }
    sizes = {path.name: path.stat().st_size for path in ROOT.glob("docs/pictures/*")}
    assert shown == set(sizes)
    assert max(sizes.values()) < 100_000


def test_the_citation_is_of_this_version():
    assert f"\nversion: {pf.__version__}\n" in text("CITATION.cff")
