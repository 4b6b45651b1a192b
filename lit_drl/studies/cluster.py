"""Workers on a Ray cluster. Each run is a Ray task, which is submitted again if it is lost."""

import logging
import math
import os
import socket
import tempfile
import threading
import uuid
from collections import Counter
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

RETRIES = 5  # after a lost node or process, or an out-of-memory kill
CONNECT_TIMEOUT, POLL_INTERVAL = 5, 1.0
_CREDENTIALS = [f"MLFLOW_TRACKING_{name}" for name in ("USERNAME", "PASSWORD", "TOKEN")]
_LOST_NODE, _CRASHED = "its node was lost", "its process died"
_OUT_OF_MEMORY = "its node ran out of memory, which a higher cpus_per_run may avoid"


class Cluster:
    def __init__(self, ray: Any, locations: RunLocations) -> None:
        self.ray, self.locations = ray, locations
        # Sent with each task, since the dashboard shows a runtime environment to everyone.
        self.variables = {name: os.environ[name] for name in _CREDENTIALS if name in os.environ}
        self.listeners: dict[str, Callable[[int], None]] = {}
        self.is_closed = threading.Event()
        progress = ray.remote(num_cpus=0, max_restarts=-1)(remote.ProgressActor)
        self.progress = progress.options(
            **self._on(ray.get_runtime_context().get_node_id())
        ).remote()
        resources = {"num_cpus": locations.cpus, "num_gpus": locations.gpus}
        # With any retries of its own, Ray retries an out-of-memory kill without limit.
        self.fit = ray.remote(max_retries=0, **resources)(remote.fit)

    def capacity(self) -> dict[str, tuple[str, int]]:
        """For each node that can hold a run: its address, and how many at once."""
        needs = {"CPU": self.locations.cpus, "GPU": self.locations.gpus}
        capacity = {}
        for node in filter(lambda node: node["Alive"], self.ray.nodes()):
            has = node["Resources"]
            if runs := int(min(has.get(kind, 0) / need for kind, need in needs.items() if need)):
                capacity[node["NodeID"]] = node["NodeManagerAddress"], runs
        if not capacity:
            raise ConfigError(
                f"No node of the cluster has {needs['CPU']:g} CPUs and {needs['GPU']:g} GPUs for a "
                "run. Add one, or lower cpus_per_run or gpus_per_run."
            )
        return capacity

    def check(self, records: Records, variants: list[Variant]) -> None:
        folders = {
            self.locations.runs: "Give an --out that all nodes share, or a URL such as s3://."
        }
        artifacts = urlsplit(records.client.get_experiment(records.experiment_id).artifact_location)
        if artifacts.scheme in ("", "file"):
            folders[Path(artifacts.path)] = "Start MLflow's server with --serve-artifacts."
        with ExitStack() as stack:
            markers = {stack.enter_context(_marker_in(x)): remedy for x, remedy in folders.items()}
            on_cpus = [replace(x, config=_on_the_cpu(x.config)) for x in variants]
            arguments = __version__, markers, self.locations.uri, records.experiment_id, on_cpus
            ask = self.ray.remote(num_cpus=0)(remote.check_node)
            answers = [
                (address, ask.options(**self._on(node)).remote(*arguments, self.variables))
                for node, (address, _) in self.capacity().items()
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
            with suppress(self.ray.exceptions.RayError):  # the actor is being restarted
                for run_id, timesteps in self.ray.get(
                    self.progress.take.remote(), timeout=5
                ).items():
                    if listener := self.listeners.get(run_id):
                        listener(timesteps)

    def _on(self, node: str) -> dict[str, Any]:
        strategies = self.ray.util.scheduling_strategies
        return {"scheduling_strategy": strategies.NodeAffinitySchedulingStrategy(node, soft=True)}


class ClusterWorker:
    """Runs one Ray task at a time."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._is_stopped, self._is_killed = cluster, False, False

    def run(self, job: dict[str, Any], on_progress: Callable[[int], None]) -> dict[str, Any]:
        cluster, config = self._cluster, job["config"]
        locations = cluster.locations
        config = merged({"run": {"threads": math.ceil(locations.cpus)}}, config)
        config = config if locations.gpus else merged({"trainer": {"accelerator": "cpu"}}, config)
        cluster.listeners[job["run_id"]] = on_progress
        try:
            return self._run_with_retries(job | {"config": config})
        finally:
            del cluster.listeners[job["run_id"]]

    def stop(self) -> None:
        self._is_stopped = True

    def kill(self) -> None:
        self._is_stopped = self._is_killed = True

    def _run_with_retries(self, job: dict[str, Any]) -> dict[str, Any]:
        errors = self._cluster.ray.exceptions
        lost_node = errors.NodeDiedError | errors.LocalRayletDiedError | errors.ObjectLostError
        reasons: list[str] = []
        while len(reasons) <= RETRIES:
            try:
                return self._run_once(job)
            except errors.OutOfMemoryError:
                reasons.append(_OUT_OF_MEMORY)
            except errors.WorkerCrashedError:
                reasons.append(_CRASHED)
            except errors.RayError as error:
                if not isinstance(error, lost_node):
                    return {"error": _describe(error), "is_cluster_fault": True}
                reasons.append(_LOST_NODE)
            if self._is_stopped:
                break
        counts = "; ".join(f"in {n}, {reason}" for reason, n in Counter(reasons).items())
        error_text = f"All {len(reasons)} attempts failed: {counts}."
        return {"error": error_text, "is_cluster_fault": reasons[-1] == _LOST_NODE}

    def _run_once(self, job: dict[str, Any]) -> dict[str, Any]:
        cluster, ray = self._cluster, self._cluster.ray
        task = cluster.fit.remote(job, cluster.variables, cluster.progress)
        is_cancelled = False
        while not ray.wait([task], timeout=POLL_INTERVAL)[0]:
            if self._is_killed:
                ray.cancel(task, force=True)
                return {"error": "It was killed."}
            if self._is_stopped and not is_cancelled:
                # Only once: the run takes each as a Ctrl-C, and a second one aborts its save.
                ray.cancel(task)
                is_cancelled = True
        return ray.get(task)


@contextmanager
def workers(
    locations: RunLocations, records: Records, variants: list[Variant]
) -> Iterator[list[Worker]]:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    address = _reachable(str(locations.cluster))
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
        cluster = Cluster(ray, locations)
        cluster.check(records, variants)
        count = locations.jobs or sum(runs for _, runs in cluster.capacity().values())
        follower = threading.Thread(target=cluster.follow_progress, daemon=True)
        follower.start()
        try:
            yield [ClusterWorker(cluster) for _ in range(count)]
        finally:
            cluster.is_closed.set()
            follower.join()
    finally:
        ray.shutdown()


def _reachable(address: str) -> str:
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
    with suppress(OSError):  # the nodes then report that it is missing
        folder.mkdir(parents=True, exist_ok=True)
        marker.write_text("A node that shares this folder can read this file.")
    try:
        yield str(marker)
    finally:
        with suppress(OSError):
            marker.unlink()


def _on_the_cpu(config: Config) -> Config:
    return merged(config, {"trainer": {"accelerator": "cpu"}})


def _describe(error: Exception) -> str:
    """Ray wraps an error that the task itself raised, and gives it as the `cause`."""
    cause = getattr(error, "cause", None) or error
    name = type(cause).__name__
    return f"Ray raised {name}: {store.first_line(cause)}." if str(cause) else f"Ray raised {name}."


def _last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1][:200].rstrip(".")
