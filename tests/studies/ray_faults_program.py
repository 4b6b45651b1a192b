"""Run by test_cluster.py, in a network of its own. Real Ray, with a stand-in for the fit."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import ray

from lit_drl.studies import cluster, remote
from lit_drl.tracking.signals import StopRequest
from tests.helpers import wait_until
from tests.ray_cluster import Cluster


def stand_in(job, variables, progress):
    log, stop = Path(job["log"]), StopRequest()
    if job["run_id"] == "slow":
        stop.listen()
    with log.open("a") as file:
        file.write("started ")
    if job["run_id"] == "crashes":
        os._exit(1)
    if job["run_id"] == "raises":
        raise ImportError("no torch here")
    time.sleep(5 if job["run_id"] == "slow" else 600)  # an iteration
    stop.stop_listening()
    log.write_text(f"saved after signal {stop.signal}")
    return {}


@contextmanager
def joined():
    with Cluster(cpus=[1]) as nodes:
        ray.init(nodes.address, log_to_driver=False)
        try:
            yield cluster.Cluster(ray, SimpleNamespace(cpus=1, gpus=0))
        finally:
            ray.shutdown()


def run(nodes, name, end=None):
    """The worker's answer, and what the task wrote."""
    worker, log = cluster.ClusterWorker(nodes), Path(name).absolute()
    log.touch()
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(worker.run, {"config": {}, "run_id": name, "log": log}, print)
        if end:
            wait_until(log.read_text)
            getattr(worker, end)()
        return answer.result(timeout=300), log.read_text()


def main():
    remote.fit = stand_in
    with joined() as nodes:
        assert run(nodes, "slow", "stop")[1] == "saved after signal 2"
        assert run(nodes, "stuck", "kill") == ({"error": "It was killed."}, "started ")
        answer = {"error": "Ray raised ImportError: no torch here.", "is_cluster_fault": True}
        assert run(nodes, "raises") == (answer, "started ")
        answer, log = run(nodes, "crashes")
        assert answer["error"] == "All 6 attempts failed: in 6, its process died."
        assert (log, answer["is_cluster_fault"]) == ("started " * 6, False)
    # Ray's memory monitor then kills every task.
    os.environ.update(RAY_memory_usage_threshold="0.0001", RAY_min_memory_free_bytes="-1")
    with joined() as nodes:
        error = run(nodes, "large")[0]["error"]
        assert error.startswith("All 6 attempts failed"), error
        assert "out of memory" in error, error


if __name__ == "__main__":
    main()
