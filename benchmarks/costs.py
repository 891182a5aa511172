"""What a whole process costs, in wall time and peak memory, with this code or the release's."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

#: The commit of the release that the benchmarks run beside this code.
RELEASE = "2412eef"

COMMAND = (sys.executable, "-m", "ppl_faraday")
# A child's peak memory starts at its parent's size, so a small process starts each job.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def unpack_release(folder):
    """Put the release's package into a folder, from this repository's history."""
    command = ["git", "archive", RELEASE, "ppl_faraday"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def measure(*command, source=None):
    """Run a command, and return what it cost. It imports the package from any `source` folder."""
    launch = [sys.executable, "-c", LAUNCHER, *map(str, command)]
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    done = subprocess.run(
        launch, capture_output=True, text=True, check=False, cwd=source, env=environment
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return {"seconds": seconds, "peak_gb": peak * (1 if sys.platform == "darwin" else 1024) / 1e9}
