"""Workers on a Ray cluster. Each run is a task, which Ray places again if it is lost."""

import logging
import math
import os
import socket
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from lit_drl.config.recipes import Config, merged
from lit_drl.errors import ConfigError
from lit_drl.extras import import_extra
from lit_drl.studies import remote
from lit_drl.studies.definition import Variant
from lit_drl.studies.pool import Worker
from lit_drl.studies.records import Records
from lit_drl.studies.run_locations import RunLocations
from lit_drl.studies.shipping import gather_modules
from lit_drl.tracking import store
from lit_drl.version import __version__

RETRIES = 5  # after a lost node or process. An env that crashes its process would go on for ever
CONNECT_TIMEOUT, POLL_INTERVAL = 5, 1.0
_CREDENTIALS = [f"MLFLOW_TRACKING_{name}" for name in ("USERNAME", "PASSWORD", "TOKEN")]


class Cluster:
    def __init__(self, ray: Any, places: RunLocations) -> None:
        self.ray, self.places = ray, places
        # With each task, since the cluster's dashboard shows a runtime environment to all.
        self.variables = {name: os.environ[name] for name in _CREDENTIALS if name in os.environ}
        self.listeners: dict[str, Callable[[int], None]] = {}
        self.is_closed = threading.Event()
        board = ray.remote(num_cpus=0, max_restarts=-1)(remote.Board)
        self.board = board.options(**self._on(ray.get_runtime_context().get_node_id())).remote()
        resources = {"num_cpus": places.cpus, "num_gpus": places.gpus}
        self.fit = ray.remote(max_retries=RETRIES, **resources)(remote.fit)

    def room(self) -> dict[str, tuple[str, int]]:
        """For each node that can hold a run: its address, and how many at once."""
        needs = {"CPU": self.places.cpus, "GPU": self.places.gpus}
        room = {}
        for node in filter(lambda node: node["Alive"], self.ray.nodes()):
            has = node["Resources"]
            if runs := int(min(has.get(kind, 0) / need for kind, need in needs.items() if need)):
                room[node["NodeID"]] = node["NodeManagerAddress"], runs
        if not room:
            raise ConfigError(
                f"No node of the cluster has {self.places.cpus:g} CPUs and {self.places.gpus:g} "
                "GPUs for a run. Add one, or lower cpus_per_run or gpus_per_run."
            )
        return room

    def check(self, records: Records, variants: list[Variant]) -> None:
        folders = {self.places.runs: "Give an --out that all nodes share, or a URL such as s3://."}
        artifacts = urlsplit(records.client.get_experiment(records.experiment_id).artifact_location)
        if artifacts.scheme in ("", "file"):
            folders[Path(artifacts.path)] = "Start MLflow's server with --serve-artifacts."
        with ExitStack() as stack:
            markers = {stack.enter_context(_marker_in(x)): remedy for x, remedy in folders.items()}
            on_cpus = [replace(x, config=_on_the_cpu(x.config)) for x in variants]
            facts = __version__, markers, self.places.uri, records.experiment_id, on_cpus
            ask = self.ray.remote(num_cpus=0)(remote.what_is_amiss)
            answers = [
                (address, ask.options(**self._on(node)).remote(*facts, self.variables))
                for node, (address, _) in self.room().items()
            ]
            for address, answer in answers:
                try:
                    fault = self.ray.get(answer)
                except self.ray.exceptions.RayError as error:
                    fault = f"cannot run lit_drl: {_last_line(error)}. Install it on every node."
                if fault:
                    raise ConfigError(f"The cluster's node {address} {fault}")

    def follow_progress(self) -> None:
        while not self.is_closed.wait(POLL_INTERVAL):
            with suppress(self.ray.exceptions.RayError):  # the board is being restarted
                for run_id, timesteps in self.ray.get(self.board.take.remote(), timeout=5).items():
                    if listener := self.listeners.get(run_id):
                        listener(timesteps)

    def _on(self, node: str) -> dict[str, Any]:
        strategies = self.ray.util.scheduling_strategies
        return {"scheduling_strategy": strategies.NodeAffinitySchedulingStrategy(node, soft=True)}


class ClusterWorker:
    """Has one task in Ray's hands at a time."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._is_stopped = cluster, False

    def run(self, job: dict[str, Any], on_progress: Callable[[int], None]) -> dict[str, Any]:
        cluster, config = self._cluster, job["config"]
        ray, places = cluster.ray, cluster.places
        config = merged({"run": {"threads": math.ceil(places.cpus)}}, config)
        config = config if places.gpus else merged({"trainer": {"accelerator": "cpu"}}, config)
        cluster.listeners[job["run_id"]] = on_progress
        task = cluster.fit.remote(job | {"config": config}, cluster.variables, cluster.board)
        try:
            while not ray.wait([task], timeout=POLL_INTERVAL)[0]:
                if self._is_stopped:
                    ray.cancel(task)
            return ray.get(task)
        except ray.exceptions.RayError as error:
            return {"error": f"Ray lost it {RETRIES + 1} times: {store.first_line(error)}."}
        finally:
            del cluster.listeners[job["run_id"]]

    def stop(self) -> None:
        self._is_stopped = True


@contextmanager
def workers(
    places: RunLocations, records: Records, variants: list[Variant]
) -> Iterator[list[Worker]]:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    address = _answering(str(places.cluster))
    ray = import_extra("ray", "Running on a cluster", "ray")
    if ray.is_initialized():
        raise ConfigError("This process is connected to Ray already. Call ray.shutdown() first.")
    with tempfile.TemporaryDirectory() as modules:
        gather_modules([variant.config for variant in variants], Path(modules))
        quiet = {"log_to_driver": False, "logging_level": logging.ERROR}
        try:
            ray.init(address, runtime_env={"working_dir": modules}, **quiet)
        except Exception as error:
            raise ConfigError(f"Cannot join Ray at {address}: {store.first_line(error)}.") from None
    try:
        cluster = Cluster(ray, places)
        cluster.check(records, variants)
        count = places.jobs or sum(runs for _, runs in cluster.room().values())
        follower = threading.Thread(target=cluster.follow_progress, daemon=True)
        follower.start()
        try:
            yield [ClusterWorker(cluster) for _ in range(count)]
        finally:
            cluster.is_closed.set()
            follower.join()
    finally:
        ray.shutdown()


def _answering(address: str) -> str:
    """Given anything but a host and a port, Ray looks for a cluster, or starts one."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdigit() or "/" in host:
        raise ConfigError(
            f"cluster must be the head node's HOST:PORT, as `ray start` prints, not {address!r}."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), CONNECT_TIMEOUT).close()
    except (OSError, OverflowError) as error:  # Ray itself would try for minutes
        reason = getattr(error, "strerror", None) or error
        raise ConfigError(f"No Ray cluster answers at {address}: {reason}.") from None
    return address


@contextmanager
def _marker_in(folder: Path) -> Iterator[str]:
    marker = folder / f".reached-{uuid.uuid4().hex}"
    with suppress(OSError):  # the nodes then find none
        folder.mkdir(parents=True, exist_ok=True)
        marker.write_text("A node that shares this folder can read this file.")
    try:
        yield str(marker)
    finally:
        with suppress(OSError):
            marker.unlink()


def _on_the_cpu(config: Config) -> Config:
    return merged(config, {"trainer": {"accelerator": "cpu"}})


def _last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1][:200].rstrip(".")
