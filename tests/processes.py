"""Python in a new process, for what depends on a fresh start."""

import os
import subprocess
import sys
import textwrap


def python(code, *arguments, **environment):
    """The finished process. It imports nothing from the working folder."""
    command = [sys.executable, "-P", "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def output_of(code, **environment):
    """What a process prints, which must succeed."""
    done = python(code, **environment)
    assert done.returncode == 0, done.stderr
    return done.stdout
