"""An MLflow logger that never holds training up."""

import csv
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only, rank_zero_warn

from lit_drl.errors import LitDRLError
from lit_drl.tracking import store

SEND_INTERVAL = 5.0
LAST_SEND_TIMEOUT = 20.0
METRICS_PER_REQUEST = 1000
LONGEST_VALUE = 6000
_STATUSES = {"success": "FINISHED", "finished": "FINISHED", "killed": "KILLED"}


class MLflowLogger(Logger):
    """Sends metrics from a background thread, and keeps them while the store is away.

    Args:
        experiment: The experiment's name.
        run_name: Default: MLflow makes one up.
        tracking_uri: Default: MLFLOW_TRACKING_URI, or sqlite:///mlflow.db.
        tags: Set on the run.
        run_id: Continue this run, if the store has it.
    """

    def __init__(
        self,
        experiment: str = "lit_drl",
        run_name: str | None = None,
        tracking_uri: str | None = None,
        tags: dict[str, str] | None = None,
        run_id: str | None = None,
    ) -> None:
        super().__init__()
        self.experiment_name, self.run_name, self.run_id = experiment, run_name, run_id
        self.tracking_uri, self.tags = store.resolve_uri(tracking_uri), tags or {}
        self.folder = Path()  # for metrics that could not be sent
        self.was_killed = False
        self.only_appends = False  # to a run whose parameters and status are another's business
        self._client: Any = None
        self._metrics: deque[tuple[str, float, int, int]] = deque()
        self._sender: threading.Thread | None = None

    @property
    def name(self) -> str:
        return self.experiment_name

    @property
    def version(self) -> str | None:
        return self.run_id

    @property
    def experiment(self) -> Any:
        """The MlflowClient, with the run started. None on all ranks but the first."""
        self.start()
        return self._client

    @rank_zero_only
    def start(self) -> None:
        if self._sender is not None:
            return
        self._client = store.open_store(self.tracking_uri)
        try:
            self._open_run()
        except LitDRLError:
            raise
        except Exception as error:
            raise store.unusable(self.tracking_uri, error) from None
        self._stop, self._is_away = threading.Event(), False
        self._sender = threading.Thread(target=self._keep_sending, daemon=True)
        self._sender.start()

    @rank_zero_only
    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        from mlflow.entities import Param, RunTag

        self.start()
        if self.only_appends:
            return
        values = _flattened(params if isinstance(params, Mapping) else vars(params))
        # MLflow refuses to change a parameter, so a resume's changes become tags.
        new = [Param(key, value) for key, value in values.items() if key not in self._params]
        changed = [
            RunTag(f"resumed_with.{key}", value)
            for key, value in values.items()
            if self._params.setdefault(key, value) != value
        ]
        self._attempt(lambda: self._client.log_batch(self.run_id, params=new, tags=changed))

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.start()
        now = int(time.time() * 1000)
        self._metrics.extend((key, float(value), now, step or 0) for key, value in metrics.items())

    @rank_zero_only
    def log_file(self, path: Path) -> None:
        self.start()
        self._attempt(lambda: self._client.log_artifact(self.run_id, str(path)))

    @rank_zero_only
    def finalize(self, status: str) -> None:
        if self._sender is None:
            return
        self._status = _STATUSES.get("killed" if self.was_killed else status, "FAILED")
        self._stop.set()
        self._sender.join(LAST_SEND_TIMEOUT)
        self._sender = None
        if unsent := list(self._metrics):
            path = self.folder / "unsent_metrics.csv"
            with path.open("a", newline="") as file:
                header = [] if file.tell() else [("key", "value", "timestamp", "step")]
                csv.writer(file).writerows(header + unsent)
            self._metrics = deque()
            rank_zero_warn(f"{len(unsent):,} metrics did not reach MLflow. They are in {path}.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_client": None, "_sender": None, "_stop": None}

    def _open_run(self) -> None:
        from mlflow.exceptions import MlflowException

        client, run = self._client, None
        if self.run_id is not None:
            try:
                run = client.get_run(self.run_id)
            except MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
        if run is None or run.info.lifecycle_stage == "deleted":
            experiment = store.experiment_id(client, self.experiment_name)
            run = client.create_run(
                experiment, tags=store.version_tags() | self.tags, run_name=self.run_name
            )
            self.only_appends = False
        elif not self.only_appends:
            client.update_run(self.run_id, status="RUNNING")
            for key, value in self.tags.items():
                client.set_tag(self.run_id, key, value)
        self.run_id, self._params = run.info.run_id, dict(run.data.params)

    def _keep_sending(self) -> None:
        metrics = self._metrics
        while not self._stop.wait(SEND_INTERVAL):
            self._attempt(lambda: self._send(metrics))
        self._attempt(lambda: self._send(metrics))
        if not self.only_appends:
            self._attempt(lambda: self._client.set_terminated(self.run_id, self._status))

    def _send(self, metrics: deque[tuple[str, float, int, int]]) -> None:
        from mlflow.entities import Metric

        while batch := list(islice(metrics.copy(), METRICS_PER_REQUEST)):
            entities = [Metric(_allowed(key), *rest) for key, *rest in batch]
            self._client.log_batch(self.run_id, metrics=entities)
            for _ in batch:
                metrics.popleft()

    def _attempt(self, request: Callable[[], Any]) -> None:
        try:
            request()
        except Exception as error:
            if not self._is_away:
                rank_zero_warn(
                    f"MLflow at {store.without_password(self.tracking_uri)} failed "
                    f"({type(error).__name__}). Training goes on, and metrics are kept for later."
                )
            self._is_away = True
        else:
            self._is_away = False


def _allowed(key: str) -> str:
    return re.sub(r"[^\w/. -]", "_", key)[:250]


def _flattened(values: Mapping[Any, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[_allowed(f"{prefix}{key}")] = str(value)[:LONGEST_VALUE]
    return flat
