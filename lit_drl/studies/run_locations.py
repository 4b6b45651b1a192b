"""Where a study's runs are made, kept and tracked."""

from dataclasses import dataclass
from pathlib import Path

from lit_drl import checks
from lit_drl.checkpoints.files import as_path, is_remote
from lit_drl.errors import ConfigError
from lit_drl.tracking import store
from lit_drl.tracking.run_folder import file_name

MOST_JOBS = 10_000  # each has a thread in this process


@dataclass(frozen=True)
class RunLocations:
    runs: Path  # may be remote
    local: Path  # for the report, the logs and the lock
    uri: str
    jobs: int | None
    cluster: str | None
    cpus: float
    gpus: float

    @classmethod
    def of(
        cls,
        name: str,
        out: str | Path | None,
        tracking_uri: str | None,
        jobs: int | None = None,
        cluster: str | None = None,
        cpus_per_run: float | None = None,
        gpus_per_run: float | None = None,
    ) -> "RunLocations":
        default, uri = Path("runs", file_name(name)), store.resolve_uri(tracking_uri)
        runs = default if out is None else as_path(out)
        checks.only_with(
            "cluster", cluster is not None, cpus_per_run=cpus_per_run, gpus_per_run=gpus_per_run
        )
        gpus = checks.number("gpus_per_run", checks.default(gpus_per_run, 0), 0, 1)
        if (
            cluster is not None
            and (store.sqlite_path(uri) or "://" not in uri)
            and uri != "databricks"
        ):
            raise ConfigError(
                f"Runs on a cluster need an MLflow server, and {uri} is a file. Start one, and "
                "give its address as --tracking_uri or MLFLOW_TRACKING_URI."
            )
        return cls(
            runs if is_remote(runs) else runs.absolute(),
            default if is_remote(runs) else runs,
            uri,
            None if jobs is None else _jobs(jobs),
            cluster,
            checks.positive("cpus_per_run", checks.default(cpus_per_run, 1)),
            gpus,
        )

    def make(self) -> None:
        for folder in (self.local, self.runs):
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                reason = error.strerror or error
                raise ConfigError(
                    f"Cannot make {folder}: {reason}. Choose another --out."
                ) from None


def _jobs(jobs: int) -> int:
    if (count := checks.count("jobs", jobs)) > MOST_JOBS:
        raise ConfigError(f"jobs must be at most {MOST_JOBS:,}, not {count:,}.")
    return count
