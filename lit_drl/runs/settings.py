"""The `run` section of a config."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass
class Run:
    """Where a run is kept, and how it is tracked.

    Args:
        name: Of the MLflow run, and the start of the folder's. Default: the recipe's name.
        experiment: The MLflow experiment. Default: MLFLOW_EXPERIMENT_NAME, or lit_drl.
        tracking_uri: Default: MLFLOW_TRACKING_URI, or sqlite:///mlflow.db.
        tags: Set on the MLflow run.
        root: Each run gets a folder of its own in here.
        folder: Use this folder instead.
        threads: For torch, on each rank. Default: what the size of an update repays.
        log_model: Log the policy as an MLflow model: true or last for the final weights, or best.
    """

    name: str | None = None
    experiment: str | None = None
    tracking_uri: str | None = None
    tags: dict[str, str] = field(default_factory=dict)
    root: str = "runs"
    folder: str | None = None
    threads: int | None = None
    log_model: bool | Literal["last", "best"] = False
