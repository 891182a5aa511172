"""Threads, and the limits that a container or a batch system sets."""

import pytest
from processes import output_of, python
from threadpoolctl import threadpool_info, threadpool_limits

from ppl_faraday import resources
from ppl_faraday.resources import _LIBRARY_THREADS, thread_count, thread_limit, thread_map


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_stays_serial_until_the_last_block_ends():
    with threadpool_limits(2):
        before = blas_threads()
        with thread_limit(2):
            _LIBRARY_THREADS.__enter__()  # as another thread's block would, which ends later
        during = blas_threads()
        _LIBRARY_THREADS.__exit__()
        assert (during, blas_threads()) == ({1}, before)


def test_threads_are_shared_out_and_results_keep_their_order():
    with thread_limit(6):
        assert thread_map(lambda item: (item, thread_count()), "abc") == [(c, 2) for c in "abc"]


@pytest.mark.oldest
def test_threads_reach_the_transforms_whatever_the_environment_says_and_only_for_the_call():
    code = (
        "import ducc0; from ppl_faraday.resources import thread_limit\n"
        "with thread_limit(2): print(ducc0.misc.thread_pool_size())\n"
        "print(ducc0.misc.thread_pool_size())"
    )
    assert output_of(code, OMP_NUM_THREADS="1").split() == ["2", "1"]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step/task",
            {
                "slurm/job/memory.max": "3000000",
                "slurm/job/step/task/memory.max": "max",
            },
        ),
        (
            "4:memory:/slurm/job/step\n2:cpu,cpuacct:/slurm/job\n1:name=systemd:/",
            {
                "memory/slurm/job/memory.limit_in_bytes": "3000000",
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
    assert resources.memory_limit() == 3_000_000


def test_one_thread_starts_no_other(simulated_file, tmp_path):
    done = python(
        """
        import contextlib, os, sys
        from ppl_faraday.cli import main
        with contextlib.suppress(SystemExit):
            main(sys.argv[1:])
        import ducc0, threadpoolctl
        pools = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        print(ducc0.misc.thread_pool_size(), *pools)
        """,
        *("fit", simulated_file, "-o", tmp_path, "--nside", 8, "--samples", 5),
        *("--no-report", "-q", "--threads", 1),
    )
    assert done.stdout.splitlines()[-1] == "1 1"
