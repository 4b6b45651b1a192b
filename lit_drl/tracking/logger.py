"""An MLflow logger that never holds training up, and loses nothing."""

import os
import shlex
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only, rank_zero_warn

from lit_drl.errors import ConfigError, LitDRLError
from lit_drl.tracking import store
from lit_drl.tracking.delivery import Delivery
from lit_drl.tracking.outbox import Outbox, Record

SEND_INTERVAL = 5.0
LAST_SEND_TIMEOUT = 20.0
LONGEST_VALUE = 6000
_STATUSES = {"success": "FINISHED", "finished": "FINISHED", "killed": "KILLED"}


class MLflowLogger(Logger):
    """Sends from a background thread. What has not arrived is on disk, for `lit-drl sync`.

    Args:
        experiment: The experiment's name. Default: MLFLOW_EXPERIMENT_NAME, or lit_drl.
        run_name: Default: MLflow makes one up.
        tracking_uri: Default: MLFLOW_TRACKING_URI, or sqlite:///mlflow.db.
        tags: Set on the run.
        run_id: Continue this run, if the store has it. The store may then be away for now.
    """

    def __init__(
        self,
        experiment: str | None = None,
        run_name: str | None = None,
        tracking_uri: str | None = None,
        tags: dict[str, str] | None = None,
        run_id: str | None = None,
    ) -> None:
        super().__init__()
        self.experiment_name = experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or "lit_drl"
        self.run_name, self._run_id, self.tags = run_name, run_id, tags or {}
        self.tracking_uri = store.resolve_uri(tracking_uri)
        self.origin = store.origin_of(tracking_uri)  # of the URI, for advice
        self.folder = Path()  # for what has not been sent
        self.was_killed = False
        self.only_appends = False  # to a run whose parameters and status are another's business
        self.may_be_away = True  # at the start, if the run exists already
        self.experiment_id: str | None = None
        self._client: Any = None
        self._delivery: Delivery | None = None
        self._outbox: Outbox | None = None
        self._sender: threading.Thread | None = None
        self._is_away = self._has_met_a_refusal = False

    @property
    def name(self) -> str:
        return self.experiment_name

    @property
    def version(self) -> str | None:
        return self.run_id

    @property
    def run_id(self) -> Any:
        """The run is made as late as can be, since a checkpoint may name one to go on with."""
        if self._run_id is None and self._client is not None:
            self.start()
        return self._run_id

    @run_id.setter
    def run_id(self, run_id: str | None) -> None:
        self._run_id = run_id

    @property
    def experiment(self) -> Any:
        """The MlflowClient. None on all ranks but the first, and while the store is away."""
        self._connect_or_wait(self._open_store)
        return self._client

    @property
    def link(self) -> str:
        """How to open this run in the MLflow UI."""
        return store.ui_hint(self.tracking_uri, self.experiment_id, self._run_id)

    def go_on_with(self, run_id: str | None) -> None:
        self._run_id = self._run_id or run_id

    @rank_zero_only
    def start(self) -> None:
        if self._delivery is None:
            self._connect_or_wait(self._open_run)

    @rank_zero_only
    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        outbox = self._opened_outbox()
        if not self.only_appends:
            values = _flattened(params if isinstance(params, Mapping) else vars(params))
            outbox.add([["param", key, value] for key, value in values.items()])

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        now, step = int(time.time() * 1000), int(step or 0)
        records = [["metric", str(key), float(value), now, step] for key, value in metrics.items()]
        self._opened_outbox().add(records)

    @rank_zero_only
    def log_file(self, path: Path) -> None:
        """Log a file or a folder as an artifact."""
        outbox, path = self._opened_outbox(), Path(path)
        if not path.exists():
            raise ConfigError(f"There is no file {path} to log.")
        try:
            outbox.add([outbox.keep(path)])
        except OSError as error:  # no copy can be kept, so it goes now or never
            try:
                self._client.log_artifact(self._run_id, str(path))
            except Exception:
                rank_zero_warn(f"{path.name} could be neither logged nor kept: {error.strerror}.")

    @rank_zero_only
    def finalize(self, status: str) -> None:
        if self._outbox is None and self._delivery is None:
            return
        outbox = self._opened_outbox()
        if not self.only_appends:
            outbox.add(
                [["status", _STATUSES.get("killed" if self.was_killed else status, "FAILED")]]
            )
        assert self._sender is not None
        self._stop.set()
        # A long backlog takes longer, and is given up only once it stops shrinking.
        waiting = len(outbox) + 1
        while self._sender.is_alive() and len(outbox) < waiting:
            waiting = len(outbox)
            self._sender.join(LAST_SEND_TIMEOUT)
        outbox.close()
        self._sender = self._outbox = self._delivery = None
        self._is_away = False
        if len(outbox) and not (outbox.disk_error and status == "failed"):  # which says so itself
            rank_zero_warn(_unsent(outbox))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("_client", "_delivery", "_outbox", "_sender", "_stop"))

    def _open_store(self) -> None:
        self._client = self._client or store.open_store(self.tracking_uri, self.origin)

    def _open_run(self) -> None:
        self._open_store()
        try:
            delivery = Delivery(self._client, self._run_id, self.experiment_name, self.run_name)
        except LitDRLError:
            raise
        except Exception as error:
            raise store.unusable(self.tracking_uri, error, self.origin) from None
        self._delivery, self.only_appends = delivery, self.only_appends and not delivery.is_new
        self._run_id, self.experiment_id = delivery.info.run_id, delivery.info.experiment_id

    @rank_zero_only
    def _connect_or_wait(self, connect: Callable[[], None]) -> None:
        if self._is_away:  # the sender keeps trying
            return
        try:
            connect()
        except store.StoreError as error:
            if self._run_id is None or not self.may_be_away:
                raise
            self._note_absence(error)

    def _opened_outbox(self) -> Outbox:
        if self._outbox is None:
            self.start()
            uri = store.without_password(self.tracking_uri)
            header = {"tracking_uri": uri, "run_id": self._run_id}
            header |= {"experiment": self.experiment_name, "run_name": self.run_name}
            self._outbox = outbox = Outbox(self.folder, header)
            if not self.only_appends:
                tags: list[Record] = [["tag", str(k), str(v)] for k, v in self.tags.items()]
                outbox.add([["status", "RUNNING"], *tags])
            self._stop = threading.Event()
            self._sender = threading.Thread(
                target=self._keep_sending, args=(outbox, self._stop), daemon=True
            )
            self._sender.start()
        return self._outbox

    def _keep_sending(self, outbox: Outbox, stop: threading.Event) -> None:
        is_last = False
        while not is_last:
            is_last = stop.wait(SEND_INTERVAL)
            try:
                self._send(outbox)
            except Exception as error:
                if not (is_last or store.is_disk_full(error)):  # the end says what is left
                    self._note_absence(error)
            else:
                self._is_away = False

    def _send(self, outbox: Outbox) -> None:
        if self._delivery is None:
            self._open_run()
            outbox.header["run_id"] = self._run_id
        delivery = self._delivery
        assert delivery is not None
        for arrived in delivery.send(outbox.waiting(), outbox.folder):
            outbox.remove(arrived)
        if delivery.refusal and not self._has_met_a_refusal:
            self._has_met_a_refusal = True
            rank_zero_warn(f"MLflow refuses {delivery.refusal}. The rest is sent.")

    def _note_absence(self, error: Exception) -> None:
        was_away, self._is_away = self._is_away, True
        if not was_away:
            reason = (
                error.reason if isinstance(error, store.StoreError) else store.first_line(error)
            )
            rank_zero_warn(
                f"MLflow at {store.without_password(self.tracking_uri)}, from {self.origin}, "
                f"cannot be used: {reason}. The run goes on, and what it logs is kept for later."
            )


def _unsent(outbox: Outbox) -> str:
    start, folder = f"{len(outbox):,} records did not reach MLflow", outbox.folder.parent.parent
    if outbox.disk_error:
        return f"{start}, and could not all be kept in {folder}: {outbox.disk_error.strerror}."
    return f"{start}. They are kept. To send them, run: lit-drl sync {shlex.quote(str(folder))}"


def _flattened(values: Mapping[Any, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = str(value)[:LONGEST_VALUE]
    return flat
