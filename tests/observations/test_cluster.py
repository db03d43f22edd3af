import threading

import numpy as np
import pytest

import manilr
from manilr.observations.sharded import cluster

distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")


@pytest.fixture
def empty():
    """A cluster with no workers, and its client."""
    settings = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(n_workers=0, **settings) as local,
        distributed.Client(local) as client,
    ):
        assert not client.nthreads()
        yield local, client


def test_an_adaptive_cluster_starts_its_first_worker(empty):
    empty[0].adapt(minimum=0, maximum=1, interval="50ms", wait_count=20)
    truth = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    data = da.from_array(np.where(np.eye(8, 6), np.nan, truth), (4, 6))
    np.testing.assert_allclose(manilr.complete(data, 1).matrix.toarray(), truth, rtol=1e-4)


def test_a_long_wait_for_workers_is_explained(empty, monkeypatch):
    local, client = empty
    monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 0.01)
    threading.Timer(0.3, local.scale, [1]).start()
    with pytest.warns(UserWarning, match="no workers yet"):
        assert len(cluster.live_workers(client)) == 1
