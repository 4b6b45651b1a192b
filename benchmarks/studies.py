"""The bottlenecks of a large study: python -m benchmarks.studies [report] [writers] [ray]"""

import multiprocessing
import os
import sys
import tempfile
import time
import tracemalloc
from contextlib import chdir, closing
from pathlib import Path
from statistics import median

from mlflow.entities import Metric, Param

from lit_drl.config.recipes import load_recipe, merged
from lit_drl.studies import cluster
from lit_drl.studies.definition import Study, Variant
from lit_drl.studies.pool import LocalWorker, Worker
from lit_drl.studies.records import Records
from lit_drl.studies.report import write_report
from lit_drl.studies.run_locations import RunLocations
from lit_drl.tracking import store
from tests.mlflow_server import Server
from tests.ray_cluster import Cluster, in_a_network_of_its_own

KEYS = ("train/return", "val/return", "time/seconds", "train/overall_return", "loss/total")
SEEDS, POINTS = list(range(5)), 20
METRICS_IN_A_REQUEST, SECONDS_OF_WRITING = 40, 5


def report() -> None:
    client = store.open_store(store.resolve_uri())
    records, variants = Records(client, "report", create=True), list[Variant]()
    print("| Runs | Seconds | Peak MB |\n|---|---|---|")
    for runs in (125, 250, 500):
        while len(variants) * len(SEEDS) < runs:
            variants.append(Variant(f"variant {len(variants)}", {}))
            for seed in SEEDS:
                run_id = records.new_run(variants[-1], seed)
                steps = range(1, POINTS + 1)
                metrics = [Metric(key, seed + step, 0, step) for key in KEYS for step in steps]
                client.log_batch(run_id, metrics, [Param("parameters", "1")])
                client.set_terminated(run_id)
        records.save_plan(Study("report", SEEDS, variants, None))
        tracemalloc.start()
        start = time.perf_counter()
        write_report(records, Path("report"))
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"| {runs} | {seconds:.0f} | {peak / 1e6:.0f} |", flush=True)


def _write_for_a_while(uri: str) -> int:
    client = store.open_store(uri)
    run_id, requests = client.create_run("0").info.run_id, 0
    end = time.monotonic() + SECONDS_OF_WRITING
    while time.monotonic() < end:
        requests += 1
        names = map("metric {}".format, range(METRICS_IN_A_REQUEST))
        client.log_batch(run_id, [Metric(name, 1.0, 0, requests) for name in names])
    return requests


def writers() -> None:
    store.open_store(store.resolve_uri())
    print(f"| Writers | Requests of {METRICS_IN_A_REQUEST} metrics a second |\n|---|---|")
    with Server() as server:
        for count in (1, 4, 16):
            with multiprocessing.get_context("fork").Pool(count) as pool:
                start = time.perf_counter()
                requests = sum(pool.map(_write_for_a_while, [server.uri] * count, 1))
                print(f"| {count} | {requests / (time.perf_counter() - start):.0f} |", flush=True)


def _seconds_for_each_run(worker: Worker, records: Records, uri: str) -> list[float]:
    """The times of runs of one iteration. The first includes starting the worker."""
    brief = {"total_timesteps": 1, "eval_episodes": 0}
    variant, seconds = Variant("brief", merged(load_recipe("cartpole/a2c"), {"model": brief})), []
    for seed in range(8):
        start, run_id = time.perf_counter(), records.new_run(variant, seed)
        run = {"folder": os.path.abspath(run_id), "tracking_uri": uri}
        job = {"config": merged(variant.config, {"run": run}), "run_id": run_id}
        answer = worker.run(job | {"share": None, "jobs": 1}, lambda _: None)
        if "error" in answer:
            raise SystemExit(answer["error"])
        seconds.append(time.perf_counter() - start)
    return seconds


def ray_inside() -> None:
    store.open_store(store.resolve_uri())
    with Server() as server:
        records = Records(store.open_store(server.uri), "ray", create=True)
        with closing(LocalWorker(Path("worker.log"))) as worker:
            times = {"Local": _seconds_for_each_run(worker, records, server.uri)}
        with Cluster(cpus=[1]) as nodes:
            locations = RunLocations.of("ray", None, server.uri, cluster=nodes.address)
            locations.make()
            with cluster.workers(locations, records, []) as (remote,):
                times["Ray"] = _seconds_for_each_run(remote, records, server.uri)
    print("| Worker | Seconds for its first run | For each later one |\n|---|---|---|")
    for name, (first, *later) in times.items():
        print(f"| {name} | {first:.1f} | {median(later):.2f} |")


def ray() -> None:
    in_a_network_of_its_own("-m", "benchmarks.studies", "ray_inside")


def main() -> None:
    parts = {part.__name__: part for part in (report, writers, ray, ray_inside)}
    for name in sys.argv[1:] or ["report", "writers", "ray"]:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            parts[name]()


if __name__ == "__main__":
    main()
