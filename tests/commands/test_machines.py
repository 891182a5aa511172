"""Containers and clusters: read-only folders, nested limits, and missing workers or threads."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from distributed import LocalCluster

import ppl_faraday as pf
from ppl_faraday import jobs, resources
from ppl_faraday.kernels import jax_runtime as host


def python(code, **environment):
    command = [sys.executable, "-P", "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_nothing_has_to_be_writable_but_the_output(tmp_path):
    """A file in the place of each folder stops even the superuser from writing there."""
    package = tmp_path / "site" / "ppl_faraday"
    shutil.copytree(Path(pf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    code = (
        "import ppl_faraday as pf; from ppl_faraday.results.arviz_compat import az; "
        "print(pf.__file__, pf.fit(pf.simulate(sources=200, nside=2).catalog, nside=2, samples=1))"
    )
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(home))
    assert python(code, PYTHONPATH=str(package.parent), **folders).startswith(str(package))


def test_threads_reach_the_transforms_whatever_the_environment_says():
    code = (
        "import ducc0; from ppl_faraday.threads import thread_limit\n"
        "with thread_limit(2): print(ducc0.misc.thread_pool_size())"
    )
    assert python(code, OMP_NUM_THREADS="1").strip() == "2"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step/task",
            {
                "slurm/job/memory.max": "3000000",
                "slurm/job/step/task/memory.max": "max",
                "slurm/cpu.max": "50000 100000",
            },
        ),
        (
            "4:memory:/slurm/job/step\n2:cpu,cpuacct:/slurm/job\n1:name=systemd:/",
            {
                "memory/slurm/job/memory.limit_in_bytes": "3000000",
                "cpu,cpuacct/slurm/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/slurm/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_limits_of_enclosing_control_groups_bind(membership, files, tmp_path, monkeypatch):
    for name, text in {"own": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(resources, "_MOUNT", tmp_path)
    monkeypatch.setattr(resources, "_core_quota", resources._core_quota.__wrapped__)
    assert (resources.memory_limit(), resources.available_cores()) == (3_000_000, 1)


def test_a_scheduler_without_workers_is_reported(monkeypatch):
    monkeypatch.setattr(jobs, "_PATIENCE", 0.3)
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp", **options) as cluster,
        pytest.warns(pf.FaradayWarning, match="has no worker"),
        pytest.raises(pf.InputError, match="dask worker"),
        jobs.dask_executor(cluster.scheduler_address),
    ):
        pytest.fail("there is nothing to run jobs on")


def test_the_way_to_the_host_from_another_device(monkeypatch):
    monkeypatch.setattr(host, "_platform", lambda: "gpu")
    double = host.on_host(lambda x, out: np.multiply(x, 2, out=out), (3,))
    np.testing.assert_array_equal(jax.jit(double)(np.arange(3.0))[0], [0, 2, 4])
