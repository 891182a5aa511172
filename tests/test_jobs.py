"""Jobs on real Dask schedulers and workers, all started here on the loopback address."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from distributed import Client, LocalCluster

import ppl_faraday as pf
from ppl_faraday import jobs
from ppl_faraday.fitting import posterior as batches
from ppl_faraday.jobs import dask_executor
from ppl_faraday.multiscale.results.outcome import foreground_maps
from ppl_faraday.storage.simulation_file import write_simulation

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def simulation():
    return pf.simulate(sources=800, nside=8, seed=10)


@pytest.mark.slow
def test_samples_drawn_on_the_cluster_match_the_serial_ones(run, client, simulation, tmp_path):
    write_simulation(simulation, tmp_path / "rows.fits")
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    options = "--nside", 8, "--samples", 160, "--no-report", "--scheduler", client.scheduler.address
    assert run("fit", tmp_path / "rows.fits", "-o", tmp_path / "run", *options)[0] == 0
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) == before + 3
    serial = pf.fit(simulation.catalog, nside=8, samples=160)
    np.testing.assert_array_equal(pf.load(tmp_path / "run").samples.phi_e, serial.samples.phi_e)


@pytest.mark.slow
def test_splits_match_the_serial_run(client, simulation, tmp_path):
    polar = pf.Split(name="polar", vip=(pf.Rule(catalog="polar-fields"),))
    options = {"splits": [polar, "all-vip"], "model": pf.Model(nside=8)}
    with dask_executor(client.scheduler.address) as executor:
        remote = pf.fit_splits(
            simulation.catalog, tmp_path / "remote", executor=executor, **options
        )
    serial = pf.fit_splits(simulation.catalog, tmp_path / "serial", **options)
    np.testing.assert_array_equal(remote["sigma_e"], serial["sigma_e"])


@pytest.mark.slow
def test_chains_match_the_serial_run(client, small_fit):
    options = {"lmax": 3, "chains": 2, "draws": 30, "warmup": 10}
    with dask_executor(client.scheduler.address) as executor:
        remote = pf.sample(small_fit, executor=executor, **options)
    serial = pf.sample(small_fit, **options)
    np.testing.assert_array_equal(remote.posterior["sigma_e"], serial.posterior["sigma_e"])


@pytest.mark.slow
def test_a_killed_worker_loses_no_fold(client, simulation):
    options = {"model": pf.Model(nside=8), "folds": 6}
    pids = client.run(os.getpid)
    with dask_executor(client.scheduler.address) as executor, ThreadPoolExecutor(1) as background:
        job = background.submit(pf.cross_validate, simulation.catalog, executor=executor, **options)
        busy = []
        while not busy:
            assert not job.done(), "the folds finished before a worker could be killed"
            time.sleep(0.01)
            busy = [worker for worker, tasks in client.processing().items() if tasks]
        os.kill(pids[busy[0]], signal.SIGKILL)
        remote = job.result(timeout=300)
    assert np.array_equal(remote, pf.cross_validate(simulation.catalog, **options))


@pytest.mark.slow
def test_predictions_of_a_multiscale_fit_match_the_serial_ones(run, client, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_FEWEST", 100)
    folder = Path(__file__).parent / "compatibility" / "format-2-multiscale"
    fit, sample = pf.load(folder), pf.simulate(sources=400, nside=2, seed=4)
    write_simulation(sample, rows := tmp_path / "rows.fits")

    def tasks():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    for command in ("query", folder, "--table", rows), ("residuals", folder, rows):
        before, remote = tasks(), ("--scheduler", client.scheduler.address)
        assert run(*command, "-o", tmp_path / f"{command[0]}-remote.fits", *remote)[0] == 0
        assert tasks() == before + 4
        assert run(*command, "-o", tmp_path / f"{command[0]}-serial.fits")[0] == 0
        one, other = (Table.read(path) for path in tmp_path.glob(f"{command[0]}-*"))
        np.testing.assert_array_equal(one["phi", "phi_std"], other["phi", "phi_std"])
    with dask_executor(client.scheduler.address) as executor:
        before, field = tasks(), fit.multiscale.field
        maps = foreground_maps(field, 8, partial(batches.in_batches, executor=executor))
    assert tasks() == before + 7
    whole = foreground_maps(field, 8, lambda function, targets: np.asarray(function(targets)))
    for name in "phi", "phi_std", "profile", "subpixel_std":
        np.testing.assert_allclose(getattr(maps, name), getattr(whole, name), rtol=1e-6)


@pytest.mark.oldest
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
