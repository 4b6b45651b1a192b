"""The search's entry point, which can be imported without Optuna."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lit_drl.extras import import_extra
from lit_drl.studies.run_locations import RunLocations


@dataclass(frozen=True)
class Tuning:
    """What a search gives.

    Attributes:
        best: The config file of the winner on fresh seeds, which may be the unchanged recipe.
        verdict: A sentence on how it compares with the recipe.
        report: The HTML page.
        link: How to open its runs in the MLflow UI.
    """

    best: Path
    verdict: str
    report: Path
    link: str


def tune(
    search: str | Path | None = None,
    *,
    config: str | None = None,
    trials: int | None = None,
    time: str | float | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    tracking_uri: str | None = None,
    storage: str | None = None,
    cluster: str | None = None,
    cpus_per_run: float | None = None,
    gpus_per_run: float | None = None,
) -> Tuning:
    """Search for better settings, and run the best few beside the recipe on fresh seeds.

    Called again, it resumes the search. A higher limit adds trials.

    Args:
        search: A search file.
        config: A recipe, in place of the file's. Without a file, a bundled space is searched.
        trials: How many in all. Default: the file's, or 30.
        time: Start no trial after this long: seconds, or such as "30m" or "2h".
        jobs: Trials at once. Default: 1, or as many as the cluster holds.
        out: For the runs, the report and best.yaml. Default: a folder in `runs`.
        tracking_uri: Default: MLFLOW_TRACKING_URI, or sqlite:///mlflow.db.
        storage: A database URL for Optuna. Default: SQLite, in search.db beside the report.
        cluster: The address of a Ray cluster, to send the runs to.
        cpus_per_run: What each run reserves on the cluster. Default: 1.
        gpus_per_run: Likewise, and it may be a fraction. Default: 0.
    """
    optuna: Any = import_extra("optuna", "Tuning", "tune")
    from lit_drl.tuning.definition import Search
    from lit_drl.tuning.final import search_and_confirm

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        defined = Search.read(search, config, {"trials": trials, "time": time})
        locations = RunLocations.of(
            defined.name, out, tracking_uri, jobs, cluster, cpus_per_run, gpus_per_run
        )
        return Tuning(*search_and_confirm(defined, locations, storage))
    finally:
        optuna.logging.set_verbosity(verbosity)
