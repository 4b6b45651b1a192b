"""Runs what a study still lacks, then writes its report."""

import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from tqdm.auto import tqdm

from lit_drl import checks
from lit_drl.config.recipes import merged
from lit_drl.errors import ConfigError
from lit_drl.runs.command_line import Invocation
from lit_drl.runs.lightning_cli import CLI, lightning_quietened
from lit_drl.studies.definition import Study, Variant
from lit_drl.studies.pool import Worker
from lit_drl.studies.records import Records, run_name
from lit_drl.studies.report import write_report
from lit_drl.tracking import MLflowLogger, store
from lit_drl.tracking.run_folder import file_name
from lit_drl.tracking.signals import StopRequest


@dataclass(frozen=True)
class Comparison:
    """`report` is the HTML page. `failures` gives the reason for each run that did not finish."""

    report: Path
    failures: dict[str, str]


@dataclass
class Job:
    variant: Variant
    seed: int
    budget: int
    run_id: str | None


def compare(
    study: str | Path,
    *,
    jobs: int = 1,
    only: Sequence[str] | None = None,
    out: str | Path | None = None,
    tracking_uri: str | None = None,
    report_only: bool = False,
) -> Comparison:
    """Run a study's variants on each of its seeds, and write the report.

    Run again, it skips what is finished, resumes what was cut off and reruns what has changed.

    Args:
        study: A bundled study's name, or a file.
        jobs: Worker processes, which share the cores.
        only: Names of variants to run now. The report still covers the whole study.
        out: For the runs and the report. Default: runs/<the study's name>.
        tracking_uri: Default: MLFLOW_TRACKING_URI, or sqlite:///mlflow.db.
        report_only: Run nothing. `study` may then be just the name of its MLflow experiment.
    """
    jobs, uri = checks.count("jobs", jobs), store.resolve_uri(tracking_uri)
    if report_only:
        name = Study.read(study).name if Path(study).is_file() else str(study)
        return _report(Records(store.open_store(uri), name, create=False), _folder(out, name))
    definition = Study.read(study)
    chosen = definition if only is None else definition.narrowed(only)
    budgets = {variant.name: _check(variant) for variant in chosen.variants}
    records = Records(store.open_store(uri), definition.name, create=True)
    folder = _folder(out, definition.name)
    try:
        with FileLock(folder / ".lock", timeout=0):
            records.save_plan(definition)
            _Runner(chosen, records, folder, uri, jobs).run(budgets)
    except Timeout:
        raise ConfigError(f"This study is already running in {folder}. Wait for it.") from None
    comparison = _report(records, folder)
    asked = {run_name(variant.name, seed) for variant in chosen.variants for seed in chosen.seeds}
    failures = {run: reason for run, reason in comparison.failures.items() if run in asked}
    return replace(comparison, failures=failures)


class _Runner:
    def __init__(self, study: Study, records: Records, folder: Path, uri: str, jobs: int) -> None:
        self.study, self.records, self.folder, self.uri = study, records, folder, uri
        self.workers = [Worker(folder / f"worker-{index}.log") for index in range(jobs)]
        self.stop = StopRequest(self._stop_workers)
        self._lock = threading.Lock()

    def run(self, budgets: dict[str, int]) -> None:
        runs, self.waiting = self.records.runs(), deque[Job]()
        # Seed by seed, so that a study cut short has something of every variant.
        for seed in self.study.seeds:
            for variant in self.study.variants:
                run = runs.get((variant.fingerprint, seed))
                if run is None or run.info.status != "FINISHED":
                    run_id = run and run.info.run_id
                    self.waiting.append(Job(variant, seed, budgets[variant.name], run_id))
        self.workers = self.workers[: len(self.waiting)]
        if not self.workers:
            return
        self.total = len(self.study.seeds) * len(self.study.variants)
        self.over = self.total - len(self.waiting)
        self.bar = tqdm(
            total=sum(job.budget for job in self.waiting),
            bar_format="{percentage:3.0f}%|{bar}| {desc}, {elapsed} so far, {remaining} left",
            desc=f"{self.over} of {self.total} runs",
            smoothing=0,
            mininterval=1,
        )
        self.stop.listen()
        try:
            with self.bar, ThreadPoolExecutor(len(self.workers)) as threads:
                list(threads.map(self._feed, self.workers))
        finally:
            self.stop.stop_listening()
        if self.stop.signal:
            raise SystemExit(128 + self.stop.signal)

    def _stop_workers(self, signal: int) -> None:
        for worker in self.workers:
            worker.stop()

    def _feed(self, worker: Worker) -> None:
        try:
            while not self.stop.signal:
                with self._lock:
                    if not self.waiting:
                        return
                    job = self.waiting.popleft()
                self._run_one(job, worker)
        finally:
            worker.close()

    def _run_one(self, job: Job, worker: Worker) -> None:
        run_id, counted = job.run_id or self.records.new_run(job.variant, job.seed), 0

        def advance(timesteps: int) -> None:
            nonlocal counted
            with self._lock:
                self.bar.update(min(timesteps, job.budget) - counted)
                counted = min(timesteps, job.budget)

        # By run id too: checkpoints left by a run that the store has lost must not be resumed.
        folder = self.folder / file_name(job.variant.name) / f"seed-{job.seed}-{run_id[:8]}"
        run = {"folder": str(folder), "experiment": self.study.name, "tracking_uri": self.uri}
        config = merged(job.variant.config, {"model": {"seed": job.seed}, "run": run})
        error = worker.run({"config": config, "run_id": run_id, "jobs": len(self.workers)}, advance)
        if self.stop.signal:
            return
        if error is not None:
            self.records.mark_failed(run_id, error)
            self.bar.write(f"{run_name(job.variant.name, job.seed)} failed: {error}")
        with self._lock:
            self.over += 1
            self.bar.set_description_str(f"{self.over} of {self.total} runs", refresh=False)
        advance(job.budget)


def _check(variant: Variant) -> int:
    """Build the variant's module and Trainer, and give its budget."""
    try:
        with lightning_quietened(), torch.random.fork_rng(devices=[]):
            cli = CLI("fit", Invocation(variant.config), quiet=True)
            if cli.trainer.world_size > 1 or not isinstance(cli.trainer.logger, MLflowLogger):
                raise ConfigError("a study's runs need one device each, and its own MLflow logger.")
            model: Any = cli.model
            model.check_before_fit(cli.trainer)
    except ConfigError as error:
        raise ConfigError(f"Variant {variant.name!r}: {error}") from error.__cause__
    return int(model.total_timesteps)


def _folder(out: str | Path | None, name: str) -> Path:
    folder = Path("runs", file_name(name)) if out is None else Path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(
            f"Cannot make {folder}: {error.strerror}. Choose another --out."
        ) from None
    return folder


def _report(records: Records, folder: Path) -> Comparison:
    failures = write_report(records, folder / "report")
    records.client.log_artifacts(records.report_run().info.run_id, str(folder / "report"))
    return Comparison(folder / "report" / "report.html", failures)
