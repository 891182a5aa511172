"""`inspect`, and the reader's options."""

import json

import pytest
from astropy.table import Table
from click.testing import CliRunner

from ppl_faraday.cli.catalogs import inspect
from ppl_faraday.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")

CSV = """l,b,rm,rm_err,catalog,type,Ncomp,peak
10,0,1,10,2009ApJ...702.1230T,,1,101
10.005,0,3,2,B,,1,103
10.005,0,3,2,B,,1,103
20,1,5,1,B,pulsar,1,105
30,1,7,,Müller,,1,107
40,1,8,1,B,,2,108
40,1,9,2,B,,2,109
"""


def run(command, *arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a.csv").write_text(CSV, encoding="utf-8")
    return tmp_path / "a.csv"


def test_json_goes_to_stdout_and_notes_to_stderr(path):
    result = run(inspect, path, "--json")
    summary = json.loads(result.stdout)
    assert (summary["n_sources"], summary["n_dropped"]) == (3, 4)
    means = [summary[f"mean_{name}"] for name in ("l", "b", "rm", "rm_err")]
    assert means == pytest.approx([60.005 / 3, 1 / 3, 4, 15.2 / 3])
    assert summary["catalogs"]["Müller"] == {
        "n_sources": 0,
        "dropped": {"missing or non-positive error": 1},
    }
    assert "Read 7 rows from 1 file: 3 kept, 4 left out." in result.stderr
    assert "by 1.22" in result.stderr


def test_text_counts_each_catalogue(path):
    lines = [" ".join(line.split()) for line in run(inspect, path).stdout.splitlines()]
    assert "B 2 3 pulsar: 1; repeated row: 1; weaker Faraday component: 1" in lines
    assert "rm 1.00 3.00 4.00 8.00 rad/m2" in lines


@pytest.mark.parametrize(
    ("options", "key", "value"),
    [
        ("--keep-galactic", "mean_rm", 17 / 4),
        ("--keep-repeats", "mean_rm", 15 / 4),
        ("--keep-components", "mean_rm", 21 / 4),
        ("--missing-error 50", "max_rm_err", 50),
        ("--best-match", "n_sources", 2),
        ("--best-match --match-radius 5", "n_sources", 3),
        ("--no-taylor-scaling", "max_rm_err", 10),
        ("--column rm=peak", "mean_rm", 104),
        ("--column RM=8", "mean_rm", 104),
        ("--unit b=arcmin", "max_b", 1 / 60),
    ],
)
def test_options_reach_the_reader(path, options, key, value):
    summary = json.loads(run(inspect, path, "--json", *options.split()).stdout)
    assert summary[key] == pytest.approx(value)


@pytest.mark.parametrize(
    "options", ["--column rm", "--column rm=a --column rm=b", "--dropped a.doc"]
)
def test_malformed_options_are_usage_errors(path, options):
    result = run(inspect, path, *options.split())
    assert result.exit_code == 2
    assert options.split()[0] in result.stderr


@pytest.mark.parametrize("name", ["out.csv", "out.ecsv", "out.fits"])
def test_dropped_rows_are_saved_but_never_over_a_file(path, name):
    saved = path.with_name(name)
    run(inspect, path, "--dropped", saved)
    assert Table.read(saved)["row"].tolist() == [4, 3, 2, 6]
    with pytest.raises(InputError, match="exists"):
        run(inspect, path, "--dropped", saved)
    run(inspect, path, "--dropped", saved, "--overwrite", "--keep-galactic")
    assert "pulsar" not in Table.read(saved)["reason"].tolist()
