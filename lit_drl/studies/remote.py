"""What runs on a Ray cluster's nodes. It imports torch late: the progress actor needs none."""

import os
from pathlib import Path
from typing import Any

from lit_drl.errors import LitDRLError
from lit_drl.version import __version__


class ProgressActor:
    """A Ray actor that holds each run's timesteps so far."""

    def __init__(self) -> None:
        self._timesteps: dict[str, int] = {}

    def write(self, run_id: str, timesteps: int) -> None:
        self._timesteps[run_id] = timesteps

    def take(self) -> dict[str, int]:
        latest, self._timesteps = self._timesteps, {}
        return latest


def fit(job: dict[str, Any], variables: dict[str, str], progress: Any) -> dict[str, Any]:
    os.environ.update(variables)
    from lit_drl.runs.lightning_cli import quieten_lightning
    from lit_drl.studies.worker import run_job

    quieten_lightning()
    return run_job(job, lambda timesteps: progress.write.remote(job["run_id"], timesteps))


def check_node(
    version: str,
    markers: dict[str, str],
    uri: str,
    experiment_id: str,
    variants: list[Any],
    variables: dict[str, str],
) -> str | None:
    """Why this node could not do a study's runs. `markers` are files, each with its remedy."""
    if version != __version__:
        return f"has lit_drl {__version__}, not {version}. Install the same release on every node."
    os.environ.update(variables)
    from lit_drl.checkpoints.files import as_path
    from lit_drl.studies.dry_run import built
    from lit_drl.tracking import store

    for marker, remedy in markers.items():
        try:
            path: Path = as_path(marker)
            path.write_bytes(path.read_bytes())
        except Exception:
            return f"cannot read and write {marker.rpartition('/')[0]}. {remedy}"
    try:
        store.open_store(uri, "the study").get_experiment(experiment_id)
    except Exception as error:
        reason = getattr(error, "reason", None) or store.first_line(error)
        return f"cannot use MLflow at {store.without_password(uri)}: {reason}. All nodes need it."
    try:
        for variant in variants:
            built(variant)
    except LitDRLError as error:
        return f"cannot build a run. {error}"
    return None
