"""Giving the runs of a study or a search to workers, with a progress bar and a clean stop."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock, Timeout

from lit_drl.config.recipes import merged
from lit_drl.errors import ConfigError
from lit_drl.studies import cluster
from lit_drl.studies.definition import Variant
from lit_drl.studies.pool import LocalWorker, Worker
from lit_drl.studies.records import Records
from lit_drl.studies.run_locations import RunLocations
from lit_drl.tracking import store
from lit_drl.tracking.run_folder import file_name
from lit_drl.tracking.signals import StopRequest
from lit_drl.training.trainer.progress import text_bar

Task = TypeVar("Task")


class Stopped(Exception):
    """A run was interrupted on request, and has not failed."""


@dataclass(frozen=True)
class Job:
    variant: Variant
    seed: int
    run_id: str
    share: float | None = None  # of the budget, to pause at


class Scheduler:
    def __init__(self, locations: RunLocations, records: Records, workers: list[Worker]) -> None:
        self.locations, self.records, self._workers = locations, records, workers
        self._stop, self._lock = StopRequest(self._stop_workers), threading.Lock()
        self._is_stopping, self._busy = False, 1

    def share_out(
        self,
        tasks: Iterator[Task],
        do: Callable[[Task, Worker, Callable[[float], None]], None],
        left: int | None,
        done: int,
        noun: str,
    ) -> None:
        """Give each task to the next free worker. `do` reports the fraction that is done."""
        if left == 0:
            return
        workers, total = self._workers[:left], "" if left is None else f" of {done + left}"
        tail = "{desc}, {elapsed} so far"
        layout = (
            tail if left is None else f"{{percentage:3.0f}}%|{{bar}}| {tail}, {{remaining}} left"
        )
        self.bar = text_bar(
            total=left, bar_format=layout, desc=f"{done}{total} {noun}", smoothing=0
        )
        self._busy, shares = len(workers), dict[int, float]()

        def feed(index: int) -> None:
            nonlocal done

            def advance(share: float) -> None:
                with self._lock:
                    step, shares[index] = min(share, 1) - shares.get(index, 0), min(share, 1)
                    self.bar.update(step if left is None else min(step, left - self.bar.n))

            while (task := self._next(tasks)) is not None:
                do(task, workers[index], advance)
                with self._lock:
                    done += 1
                    self.bar.set_description_str(f"{done}{total} {noun}", refresh=False)
                advance(1)
                del shares[index]

        self._stop.listen()
        try:
            with self.bar, ThreadPoolExecutor(len(workers)) as threads:
                try:
                    list(threads.map(partial(self._guarded, feed), range(len(workers))))
                except (KeyboardInterrupt, SystemExit):  # a second signal: do not wait for saves
                    self._is_stopping = True
                    for worker in workers:
                        worker.kill()
                    raise
        finally:
            self._stop.stop_listening()
        if self._stop.signal:
            raise SystemExit(128 + self._stop.signal)

    def fit(self, job: Job, worker: Worker, on_progress: Callable[[int], None]) -> dict[str, Any]:
        """The worker's answer. A run that fails is marked so in MLflow."""
        # By run id too: checkpoints left by a run that the store has lost must not be resumed.
        folder = (
            self.locations.runs / file_name(job.variant.name) / f"seed-{job.seed}-{job.run_id[:8]}"
        )
        run = {"folder": str(folder), "experiment": self.records.name}
        run["tracking_uri"] = self.locations.uri
        config = merged(job.variant.config, {"model": {"seed": job.seed}, "run": run})
        request = {"config": config, "run_id": job.run_id, "share": job.share, "jobs": self._busy}
        answer = {} if self._is_stopping else worker.run(request, on_progress)
        if self._is_stopping:
            raise Stopped
        if "error" in answer:
            self.records.mark_failed(job.run_id, answer["error"])
            self.bar.write(f"{job.variant.name}, seed {job.seed} failed: {answer['error']}")
        return answer

    def _next(self, tasks: Iterator[Task]) -> Task | None:
        with self._lock:
            return None if self._is_stopping else next(tasks, None)

    def _guarded(self, feed: Callable[[int], None], index: int) -> None:
        try:
            feed(index)
        except Stopped:
            pass
        except Exception as error:
            self._stop_workers()
            if type(error).__module__.startswith("mlflow."):
                raise store.unusable(self.locations.uri, error) from None
            raise

    def _stop_workers(self, signal: int = 0) -> None:
        self._is_stopping = True
        for worker in self._workers:
            worker.stop()


@contextmanager
def scheduler_for(
    locations: RunLocations, records: Records, variants: list[Variant]
) -> Iterator[Scheduler]:
    """A cluster is first asked whether it can build these `variants`."""
    with ExitStack() as stack:
        stack.enter_context(_locked(locations.local))
        if locations.cluster is None:
            logs = (locations.local / f"worker-{index}.log" for index in range(locations.jobs or 1))
            workers: list[Worker] = [stack.enter_context(closing(LocalWorker(x))) for x in logs]
        else:
            workers = stack.enter_context(cluster.workers(locations, records, variants))
        yield Scheduler(locations, records, workers)


def _locked(folder: Path) -> Any:
    try:
        return FileLock(folder / ".lock", timeout=0).acquire()
    except Timeout:
        raise ConfigError(f"This study is already running in {folder}. Wait for it.") from None
