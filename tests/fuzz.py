"""Fuzz every reader: of tables, samples, objects, maps, images' grids and --where.

    make fuzz OPTIONS="--seconds 120 --seed 0 --memory 4 -o DIR"

The only failure allowed is InputError. It mutates valid inputs of every form but those whose bytes
only a library parses. Each case has a limit on its time, and the process one on its memory.
An input that breaks a reader is kept in DIR, and the exit status is then 1.
"""

import argparse
import faulthandler
import random
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from forms import FORMS, Sources
from map_forms import WRITERS

import ppl_faraday as pf
from ppl_faraday.catalog import limits
from ppl_faraday.catalog.objects import ObjectList, read_objects
from ppl_faraday.catalog.read import read_positions
from ppl_faraday.populations.sample import Question, choose
from ppl_faraday.populations.stack import choose_stack
from ppl_faraday.populations.surroundings import Surroundings
from ppl_faraday.storage.image_files import grid_of
from ppl_faraday.storage.table_files import ENDINGS, write_table_file

CASE_SECONDS = 10
LIBRARIES = (b"\x89HDF", b"PAR1", b"PK")  # libhdf5 can loop for ever on a damaged heap
WORDS = [
    *(bytes([mark]) for mark in b"\n\r\t ,;|\"'#%\\{}&$()[]+-.:eE0\0\xff"),
    *(word.encode() for word in ("±", "−", "nan", "inf", "1e999", "9" * 30, "1950", "\n\n", "--")),
    *(
        word.encode()
        for word in ("²", "^", "≥", "×10³", "\\pm", "\\textsuperscript", "log", "/Mpc")
    ),
    *(word.encode() for word in ("ra", "dec", "l", "b", "rm", "coords", "type", "vip", "(deg)")),
]
CONDITIONS = [b"rm_err < 5 and abs(b) > 10", b"not (name in ('a', 'b') | `rm` / 2 >= -1e1)"]


class TooSlow(BaseException):
    pass


def mutated(content, others, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        start = rng.randrange(len(content) + 1)
        if rng.random() < 0.5:  # near a digit or a keyword, which padding would otherwise hide
            start = max(content.find(rng.choice([b"=", b"1", b"T"]), start), 0) + rng.randrange(22)
        end, word, other = (
            start + rng.choice([0, 1, 1, 3, 20]),
            rng.choice(WORDS),
            rng.choice(others),
        )
        match rng.randrange(6):
            case 0:
                content[start:end] = word
            case 1 | 2:
                content[start : start + len(word)] = word
            case 3:
                content[start:end] = content[start:end] * rng.choice([0, 2, 300])
            case 4:
                content[start:end] = other[(place := rng.randrange(len(other))) : place + 40]
            case 5:
                content[start:] = content[start:][: rng.choice([0, 100, 10**6])]
    return bytes(content)


def table(path, rng):
    limits.PIECE_BYTES = rng.choice([300, 2**25])
    if rng.random() < 0.8:
        pf.read_catalog(path).input_rows(as_written=True)
    else:
        write_table_file(read_positions(path)[0], path.with_suffix(rng.choice(ENDINGS)))


def sky_map(path, _):
    pf.load_foreground(path).at([0.0, 200], [-89.0, 10])


def where(path, _):
    text = path.read_bytes().decode(errors="replace")
    pf.read_catalog(TABLE, cleaning=pf.Cleaning(where=text))


def sample(path, rng):
    limits.PIECE_BYTES = rng.choice([300, 2**25])
    choose(pf.read_catalog(path), Question(**rng.choice(QUESTIONS)))


def objects(path, rng):
    needs = rng.choice([(), ("position_angle", "inclination")])
    found = read_objects(ObjectList(path, rng.choice(["deg", "kpc", "radius"]), needs=needs))
    around = Surroundings(found, np.array([0, 1.0]))
    choose_stack(pf.read_catalog(OWN_COLUMNS), around, law="beta", redshift=None)


def image(path, _):
    grid_of(path).galactic(slice(3), slice(3))


def with_own_columns():
    """A table that serves as a sample and as a list of objects."""
    rng = np.random.default_rng(0)
    columns = {name: rng.uniform(0.1, 3, 24).round(3) for name in NUMBERS.split()}
    columns |= {"name": [f"S{n}" for n in range(24)], "kind": ["None", "a", "A"] * 8}
    return Table(columns | {"L144": [1e26] * 24}, units={"radius": "arcmin", "I": "mJy"})


NUMBERS = "ra dec rm rm_err z b I radius PA MajAx MinAx"
TABLE, OWN_COLUMNS = Sources(0).table(), with_own_columns()
QUESTIONS = [
    *({"by": name} for name in ("kind", "z", "b")),
    {"by": "b", "bins": "0,1,9"},
    {"by": "z", "law": "power"},
    {"law": "defrost"},
    {"law": "defrost", "flux": "I"},
]
GRID = {"CRVAL1": 10.0, "CRVAL2": 0.0, "CRPIX1": 2, "CRPIX2": 2, "CTYPE3": "FREQ", "CUNIT3": "Hz"}
GRIDS = [
    {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CDELT1": -1.0, "CDELT2": 1.0, "CUNIT1": "deg"},
    {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CD1_1": -0.1, "CD2_2": 0.1, "PV2_1": 0.0}
    | {"RADESYS": "FK4", "EQUINOX": 1950.0, "DATE-OBS": "1990-01-01"},
    {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CDELT1": -0.1, "CDELT2": 0.1}
    | {"A_ORDER": 2, "B_ORDER": 2, "A_1_1": 1e-3, "B_2_0": 1e-3, "EPOCH": "J2000", "CROTA2": 5.0},
]


def seeds(folder):
    found = {table: [], sky_map: [], where: CONDITIONS, sample: [], objects: [], image: []}
    for ending in ENDINGS:
        write_table_file(OWN_COLUMNS, path := folder / f"own{ending}")
        found[sample].append(path.read_bytes())
        found[objects].append(path.read_bytes())
    for kind in "ascii.latex", "ascii.fixed_width":
        typeset = OWN_COLUMNS.copy()
        typeset["z"] = [f"${z}\\pm0.1^a$" for z in typeset["z"]]
        typeset.rename_column("radius", "radius (0.1 arcmin)")
        typeset.write(path := folder / kind, format=kind)
        found[sample].append(path.read_bytes())
        found[objects].append(path.read_bytes())
    for k, keys in enumerate(GRIDS):
        fits.writeto(
            path := folder / f"image{k}", np.zeros((1, 3, 3), "u1"), fits.Header(GRID | keys)
        )
        found[image].append(path.read_bytes().rstrip(b"\0"))
    for k, write in enumerate(FORMS.values()):
        write(Sources(k), path := folder / f"table{k}")
        found[table].append(path.read_bytes())
    for k, write in enumerate(WRITERS.values()):
        write(path := folder / f"map{k}")
        found[sky_map].append(path.read_bytes())
    return {read: [x for x in own if not x.startswith(LIBRARIES)] for read, own in found.items()}


def too_slow(*_):
    raise TooSlow


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--memory", type=float, default=4, help="in GB of data")
    parser.add_argument("-o", "--output", type=Path, default=Path("fuzz-failures"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_DATA, (int(arguments.memory * 1e9),) * 2)
    signal.signal(signal.SIGALRM, too_slow)
    rng, outcomes, failures = random.Random(arguments.seed), Counter(), set()
    with tempfile.TemporaryDirectory() as folder:
        valid, path = seeds(Path(folder)), Path(folder) / "case"
        deadline = time.monotonic() + arguments.seconds
        while time.monotonic() < deadline:
            (read,) = rng.choices(list(valid), [5, 1, 1, 4, 3, 4])
            path.write_bytes(content := mutated(rng.choice(valid[read]), valid[read], rng))
            signal.alarm(CASE_SECONDS)
            faulthandler.dump_traceback_later(3 * CASE_SECONDS, exit=True)  # for a hang in C
            try:
                read(path, rng)
                outcomes["read"] += 1
            except pf.InputError:
                outcomes["refused"] += 1
            except (Exception, TooSlow) as error:
                outcomes["failed"] += 1
                frames = traceback.extract_tb(error.__traceback__)
                last = [frame for frame in frames if "ppl_faraday" in frame.filename][-1]
                place = f"{Path(last.filename).stem}-{last.lineno}-{type(error).__name__}"
                if place not in failures:
                    failures.add(place)
                    arguments.output.mkdir(exist_ok=True)
                    (arguments.output / place).write_bytes(content)
                    print(f"{place}: {str(error)[:150]!r} at {last.line}", flush=True)
            finally:
                signal.alarm(0)
                faulthandler.cancel_dump_traceback_later()
    print(dict(outcomes))
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
