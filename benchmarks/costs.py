"""What a whole process costs: wall time, peak memory, and transform pairs."""

import subprocess
import sys
import time

import numpy as np

from ppl_faraday.sphere.harmonics import transform

NSIDE = 128  # of a pair
COMMAND = (sys.executable, "-m", "ppl_faraday")
# A child's peak memory starts at its parent's size, so a small process starts each job.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def pair_seconds():
    harmonics, sky = transform(NSIDE, 3 * NSIDE - 1), np.ones(12 * NSIDE**2)
    times, deadline = [], time.perf_counter() + 2
    while len(times) < 7 or time.perf_counter() < deadline:
        start = time.perf_counter()
        harmonics.synthesis(harmonics.adjoint(sky))
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def median_of_three(job):
    """The figures of the middle one of three runs of a job, by cost, and the range of the three."""
    least, middle, most = sorted((job() for _ in range(3)), key=lambda figures: figures["pairs"])
    return middle | {"least_pairs": least["pairs"], "most_pairs": most["pairs"]}


def measure(*command):
    """Run a command, and return what it cost."""
    before = pair_seconds()
    launch = [sys.executable, "-c", LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    peak *= (1 if sys.platform == "darwin" else 1024) / 1e9
    pair = (before + pair_seconds()) / 2
    return {
        "seconds": seconds,
        "pair_ms": 1e3 * pair,
        "pairs": round(seconds / pair),
        "peak_gb": peak,
    }
