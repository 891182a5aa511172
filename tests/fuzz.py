"""Fuzz the readers of tables, maps and --where. The only failure allowed is InputError.

    make fuzz OPTIONS="--seconds 120 --seed 0 --memory 4 -o DIR"

It mutates valid inputs of every form but those whose bytes only a library parses. Each case has a
limit on its time, and the process one on its memory.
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

from forms import FORMS, Sources
from map_forms import WRITERS

import ppl_faraday as pf
from ppl_faraday.catalog import limits
from ppl_faraday.catalog.read import read_positions
from ppl_faraday.storage.table_files import ENDINGS, write_table_file

CASE_SECONDS = 10
LIBRARIES = (b"\x89HDF", b"PAR1", b"PK")  # libhdf5 can loop for ever on a damaged heap
WORDS = [
    *(bytes([mark]) for mark in b"\n\r\t ,;|\"'#%\\{}&$()[]+-.:eE0\0\xff"),
    *(word.encode() for word in ("±", "−", "nan", "inf", "1e999", "9" * 30, "1950", "\n\n", "--")),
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


TABLE = Sources(0).table()


def seeds(folder):
    found = {table: [], sky_map: [], where: CONDITIONS}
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
            (read,) = rng.choices(list(valid), [7, 2, 1])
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
