"""The same work on a real Dask cluster, on loopback."""

import os
import signal
import threading

import joblib
import numpy as np
import pytest
from sklearn.model_selection import cross_val_score

from rare_is.engines import _workers
from tests.cases import CASES, WELL, over, quietly

distributed = pytest.importorskip("distributed")
pytestmark = quietly


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
            memory_limit=0,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """These cases are so small that they would stay in one piece, and at home."""
    monkeypatch.setattr("rare_is.engines._traced._CHUNK_OPERATIONS", 0)


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@over(CASES)
def test_a_cluster_gives_the_result_of_one_job_bit_for_bit(client, case):
    alone = case.model().fit(case.problem, n_jobs=1)
    expected, before = alone.estimate(1100, n_jobs=1), tasks_done(client)
    with joblib.parallel_config(backend="dask"):
        model = case.model().fit(case.problem)
        found = model.estimate(1100)
    assert tasks_done(client) > before
    np.testing.assert_array_equal(model.predict(case.states), alone.predict(case.states))
    assert found == expected


def test_a_search_on_a_cluster_runs_each_fit_whole_on_one_worker(client):
    def threads(estimator, problem):
        return len(set(_workers.run_tasks([threading.get_ident] * 4, None)))

    case, before = CASES["controlled"], tasks_done(client)
    with joblib.parallel_config(backend="dask"):
        used = cross_val_score(case.model(), case.problem, cv=2, n_jobs=-1, scoring=threads)
    assert used.tolist() == [1, 1]
    assert tasks_done(client) - before == 2


def test_killing_a_worker_midway_changes_nothing(client, monkeypatch, tmp_path):
    def fatal(*sealed):
        """Run a parcel, but let the first worker to finish one after the fuse is lit die."""
        results = _workers.unseal(*sealed)
        results = [task() for task in results]
        try:
            os.remove(fuse)
        except FileNotFoundError:
            return results
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    fuse, case = str(tmp_path / "fuse"), CASES["controlled"]
    alone = case.model().fit(WELL, n_jobs=1)
    monkeypatch.setattr(_workers, "_run_parcel", fatal)

    def with_a_death(work):
        client.wait_for_workers(2)
        workers = set(client.nthreads())
        open(fuse, "w").close()
        with joblib.parallel_config(backend="dask"):
            result = work()
        assert not workers <= set(client.nthreads())
        return result

    model = with_a_death(lambda: case.model().fit(WELL))
    np.testing.assert_array_equal(model.predict(case.states), alone.predict(case.states))
    assert with_a_death(lambda: model.estimate(20_000)) == alone.estimate(20_000, n_jobs=1)
