"""Doing a study's missing runs, and then writing its report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lit_drl.studies import baselines
from lit_drl.studies.definition import Study, Variant
from lit_drl.studies.dry_run import built
from lit_drl.studies.pool import Worker
from lit_drl.studies.records import Records, run_name
from lit_drl.studies.report import write_report
from lit_drl.studies.run_locations import RunLocations
from lit_drl.studies.scheduler import Job, Scheduler, scheduler_for
from lit_drl.tracking import store


@dataclass(frozen=True)
class Comparison:
    """What a study gives.

    Attributes:
        report: The HTML page.
        failures: The reason for each run that did not finish.
        link: How to open its runs in the MLflow UI.
    """

    report: Path
    failures: dict[str, str]
    link: str


def compare(
    study: str | Path,
    *,
    jobs: int | None = None,
    only: Sequence[str] | None = None,
    out: str | Path | None = None,
    tracking_uri: str | None = None,
    report_only: bool = False,
    cluster: str | None = None,
    cpus_per_run: float | None = None,
    gpus_per_run: float | None = None,
) -> Comparison:
    """Run a study's variants on each of its seeds, and write the report.

    Called again, it skips finished runs, resumes interrupted ones and reruns changed variants.

    Args:
        study: A bundled study's name, or a file.
        jobs: Runs at once. Default: 1, or as many as the cluster holds.
        only: Names of variants to run now. The report still covers the whole study.
        out: For the runs and the report. Default: a folder in `runs`, named as the study is.
        tracking_uri: Default: MLFLOW_TRACKING_URI, or sqlite:///mlflow.db.
        report_only: Run nothing. `study` may then be just the name of its MLflow experiment.
        cluster: The address of a Ray cluster, to send the runs to.
        cpus_per_run: What each run reserves on the cluster. Default: 1.
        gpus_per_run: Likewise, and it may be a fraction. Default: 0.
    """
    if report_only:
        name = Study.read(study).name if Path(study).is_file() else str(study)
        locations = RunLocations.of(name, out, tracking_uri)
        records = Records(store.open_store(locations.uri), name, create=False)
        locations.make()
        return _report(records, locations.local)
    definition = Study.read(study)
    locations = RunLocations.of(
        definition.name, out, tracking_uri, jobs, cluster, cpus_per_run, gpus_per_run
    )
    chosen = definition if only is None else definition.narrowed(only)
    budgets = {variant.name: built(variant).total_timesteps for variant in chosen.variants}
    for baseline in chosen.baselines:
        baselines.import_policy(baseline)
    records = Records(store.open_store(locations.uri), definition.name, create=True)
    locations.make()
    with scheduler_for(locations, records, chosen.variants) as scheduler:
        records.save_plan(definition)
        baselines.play_missing(chosen.baselines, chosen.seeds, records)
        run_what_is_missing(chosen, budgets, scheduler)
    comparison = _report(records, locations.local)
    asked = {run_name(variant.name, seed) for variant in chosen.variants for seed in chosen.seeds}
    failures = {run: reason for run, reason in comparison.failures.items() if run in asked}
    return replace(comparison, failures=failures)


def run_what_is_missing(
    study: Study, budgets: dict[str, int], scheduler: Scheduler, parent: str | None = None
) -> None:
    def run(task: tuple[Variant, int], worker: Worker, advance: Callable[[float], None]) -> None:
        variant, seed = task
        earlier = runs.get((variant.fingerprint, seed))
        run_id = (
            earlier.info.run_id if earlier else scheduler.records.new_run(variant, seed, parent)
        )
        scheduler.fit(
            Job(variant, seed, run_id), worker, lambda n: advance(n / budgets[variant.name])
        )

    runs = scheduler.records.runs()
    finished = {key for key, each in runs.items() if each.info.status == "FINISHED"}
    # Seed by seed, so that an interrupted study has some runs of every variant.
    tasks = [(variant, seed) for seed in study.seeds for variant in study.variants]
    waiting = [task for task in tasks if (task[0].fingerprint, task[1]) not in finished]
    scheduler.share_out(iter(waiting), run, len(waiting), len(tasks) - len(waiting), "runs")


def _report(records: Records, folder: Path) -> Comparison:
    failures = write_report(records, folder / "report")
    records.client.log_artifacts(records.report_run().info.run_id, str(folder / "report"))
    return Comparison(folder / "report" / "report.html", failures, records.link)
