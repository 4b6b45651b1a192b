"""An MLflow logger that never blocks training, and loses no record."""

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
from lit_drl.tracking.delivery import Delivery, RunDeletedError
from lit_drl.tracking.journal import Record
from lit_drl.tracking.outbox import Outbox

SEND_INTERVAL = 5.0
MAX_ARTIFACT_RETRY_INTERVAL = 600.0
LAST_SEND_TIMEOUT = 20.0
MAX_VALUE_LENGTH = 6000
_STATUSES = {"success": "FINISHED", "finished": "FINISHED", "killed": "KILLED"}


class MLflowLogger(Logger):
    """Sends from background threads. What has not arrived stays on disk, for `lit-drl sync`.

    Args:
        experiment: The experiment's name. Default: MLFLOW_EXPERIMENT_NAME, or lit_drl.
        run_name: Default: MLflow makes one up.
        tracking_uri: Default: MLFLOW_TRACKING_URI, or sqlite:///mlflow.db.
        tags: Set on the run.
        run_id: Continue this run, if the store has it. It may then be unreachable at the start.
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
        self.origin = store.origin_of(tracking_uri)  # where the URI came from, for error messages
        self.folder = Path()  # where the outbox goes
        self.was_killed = False
        self.only_appends = False  # leaves the run's parameters and status alone, as `test` does
        self.may_start_offline = True  # if the run exists already
        self.experiment_id: str | None = None
        self._client: Any = None
        self._delivery: Delivery | None = None
        self._outbox: Outbox | None = None
        self._senders: list[threading.Thread] | None = None
        self._is_offline = self._is_deleted = False
        self._replaced_run_id: str | None = None
        self._warned: set[str] = set()

    @property
    def name(self) -> str:
        return self.experiment_name

    @property
    def version(self) -> str | None:
        return self.run_id

    @property
    def run_id(self) -> Any:
        """The run is created as late as possible, since a checkpoint may name one to continue."""
        if self._run_id is None and self._client is not None:
            self.start()
        return self._run_id

    @run_id.setter
    def run_id(self, run_id: str | None) -> None:
        self._run_id = run_id

    @property
    def experiment(self) -> Any:
        """The MlflowClient. None on all ranks but the first, and while the store is down."""
        self._connect_or_wait(self._open_store)
        return self._client

    @property
    def link(self) -> str:
        """How to open this run in the MLflow UI."""
        return store.ui_hint(self.tracking_uri, self.experiment_id, self._run_id)

    def continue_run(self, run_id: str | None) -> None:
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
            outbox.add([outbox.copy_in(path)])
        except OSError as error:  # no copy can be kept, so try to upload it at once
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
        self._wait_for_senders(outbox)
        outbox.close()
        problems = self._delivery.problems if self._delivery else {}
        is_reported = self._is_deleted or all(id(x) in problems for x in outbox.waiting())
        self._senders = self._outbox = self._delivery = None
        self._is_offline = self._is_deleted = False
        if outbox.disk_error:  # a fit that failed for the same reason has said so itself
            if len(outbox) and status != "failed":
                rank_zero_warn(
                    f"{len(outbox):,} records did not reach MLflow, and could not all be kept in "
                    f"{outbox.folder.parent}: {outbox.disk_error.strerror}."
                )
        elif not is_reported:
            rank_zero_warn(
                f"{len(outbox):,} records did not reach MLflow. They are kept. To send them, run: "
                f"{_sync_command(outbox)}"
            )

    def __getstate__(self) -> dict[str, Any]:
        of_this_process = ("_client", "_delivery", "_outbox", "_senders", "_stop", "_mutex")
        return vars(self) | dict.fromkeys(of_this_process)

    def _wait_for_senders(self, outbox: Outbox) -> None:
        """A long backlog takes longer, and is given up only once it stops shrinking."""
        senders, waiting = self._senders or [], len(outbox) + 1
        self._stop.set()
        while any(sender.is_alive() for sender in senders) and len(outbox) < waiting:
            waiting, deadline = len(outbox), time.monotonic() + LAST_SEND_TIMEOUT
            for sender in senders:
                sender.join(max(0.0, deadline - time.monotonic()))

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
        if delivery.replaces_deleted_run:
            self._replaced_run_id = self._run_id
            rank_zero_warn(
                f"The MLflow run {self._run_id} was deleted, so logging goes on in the new run "
                f"{delivery.info.run_id}."
            )
        self._delivery, self.only_appends = delivery, self.only_appends and not delivery.is_new
        self._run_id, self.experiment_id = delivery.info.run_id, delivery.info.experiment_id

    @rank_zero_only
    def _connect_or_wait(self, connect: Callable[[], None]) -> None:
        if self._is_offline:  # the sending threads keep trying
            return
        try:
            connect()
        except store.StoreError as error:
            if self._run_id is None or not self.may_start_offline:
                raise
            self._report_outage(error)

    def _opened_outbox(self) -> Outbox:
        if self._outbox is None:
            self.start()
            uri = store.without_password(self.tracking_uri)
            header = {"tracking_uri": uri, "run_id": self._run_id}
            header |= {"experiment": self.experiment_name, "run_name": self.run_name}
            self._outbox = outbox = Outbox(self.folder, header)
            outbox.take_over({self._run_id, self._replaced_run_id}, self._warn_once)
            if not self.only_appends:
                tags: list[Record] = [["tag", str(k), str(v)] for k, v in self.tags.items()]
                outbox.add([["status", "RUNNING"], *tags])
            self._stop, self._mutex = threading.Event(), threading.Lock()
            # Artifacts have a thread of their own, so that a slow upload delays no metric.
            self._senders = [
                threading.Thread(
                    target=self._keep_sending, args=(outbox, self._stop, files), daemon=True
                )
                for files in (False, True)
            ]
            for sender in self._senders:
                sender.start()
        return self._outbox

    def _keep_sending(self, outbox: Outbox, stop: threading.Event, files: bool) -> None:
        is_last, interval = False, SEND_INTERVAL
        while not is_last:
            is_last = stop.wait(interval)
            waiting = [record for record in outbox.waiting() if (record[0] == "file") == files]
            if not waiting:
                continue
            try:
                problems = self._send(outbox, waiting)
            except RunDeletedError as error:
                self._is_deleted = True
                self._warn_once(
                    f"{error}, so nothing more reaches it. The records are kept. Restore the run, "
                    f"or send them to a new one with: {_sync_command(outbox)}"
                )
            except Exception as error:
                if not (is_last or store.is_disk_full(error)):  # `finalize` says what is left
                    self._report_outage(error)
            else:
                self._is_offline = self._is_deleted = False
                for problem in problems:
                    self._warn_once(
                        f"{problem}. The rest is sent, and this is kept. To try again after the "
                        f"run, use: {_sync_command(outbox)}"
                    )
                backs_off = files and problems
                interval = (
                    min(2 * interval, MAX_ARTIFACT_RETRY_INTERVAL) if backs_off else SEND_INTERVAL
                )

    def _send(self, outbox: Outbox, records: list[Record]) -> set[str]:
        """Return why the store did not take some of the records."""
        with self._mutex:
            if self._delivery is None:
                self._open_run()
                outbox.header["run_id"] = self._run_id
            delivery = self._delivery
        assert delivery is not None
        for arrived in delivery.send(records, outbox.folder):
            outbox.remove(arrived)
        return delivery.problems_with(records)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            rank_zero_warn(message)

    def _report_outage(self, error: Exception) -> None:
        was_offline, self._is_offline = self._is_offline, True
        if not was_offline:
            reason = (
                error.reason if isinstance(error, store.StoreError) else store.first_line(error)
            )
            rank_zero_warn(
                f"MLflow at {store.without_password(self.tracking_uri)}, from {self.origin}, "
                f"cannot be used: {reason}. The run goes on, and what it logs is kept for later."
            )


def _sync_command(outbox: Outbox) -> str:
    return f"lit-drl sync {shlex.quote(str(outbox.folder.parent.parent))}"


def _flattened(values: Mapping[Any, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = str(value)[:MAX_VALUE_LENGTH]
    return flat
