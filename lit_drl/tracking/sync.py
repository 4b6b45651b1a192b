"""Sending the records that finished or killed runs left unsent."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lit_drl.checkpoints.files import LAST
from lit_drl.checkpoints.format import KEY, read_checkpoint
from lit_drl.errors import ConfigError, LitDRLError
from lit_drl.tracking import journal, store
from lit_drl.tracking.delivery import Delivery, RunDeletedError
from lit_drl.tracking.journal import UNSENT, Header, Record
from lit_drl.tracking.run_folder import remove_unused_lock

OLDER_FORMAT = "unsent_metrics.csv"


def sync(root: Path, tracking_uri: str | None = None) -> Iterator[str]:
    """Send everything that waits under a folder, and yield a line for each run.

    What cannot be sent is kept and blocks nothing else. One error at the end lists it all.
    """
    if not root.is_dir():
        raise ConfigError(f"There is no folder {root}.")
    sender = _Sender(tracking_uri)
    for path in sorted(root.rglob(OLDER_FORMAT)):
        try:
            header, records = _read_older_format(path)
        except (LitDRLError, OSError, ValueError, KeyError, csv.Error) as error:
            sender.problems.append(f"Cannot read {path}: {store.first_line(error)}.")
            continue
        line, unsent = sender.send(header, records, path)
        if not unsent:
            path.unlink()
        yield from filter(None, [line])
    for parent in [root] if root.name == UNSENT else sorted(root.rglob(UNSENT)):
        for folder, header, records in journal.abandoned(parent, sender.problems.append):
            line, unsent = sender.send(header, records, folder)
            if unsent:
                journal.write(folder, header, unsent)
            else:
                journal.discard(folder)
                remove_unused_lock(parent.parent)
            yield from filter(None, [line])
    if sender.problems:
        raise ConfigError("\n".join(dict.fromkeys(sender.problems)))


def _read_older_format(path: Path) -> tuple[Header, list[Record]]:
    run = read_checkpoint(path.with_name(LAST))[KEY]["run"]
    header = {"experiment": "lit_drl", "run_name": None}
    header |= {key: run[key] for key in ("tracking_uri", "run_id")}
    rows = list(csv.reader(path.read_text().splitlines()))[1:]
    return header, [["metric", key, float(x), int(time), int(step)] for key, x, time, step in rows]


class _Sender:
    def __init__(self, tracking_uri: str | None) -> None:
        self.tracking_uri = tracking_uri
        self.problems: list[str] = []
        self._clients: dict[str, Any] = {}  # None for a store that is down: it is tried once
        self._new_run_ids: dict[tuple[str, str], str] = {}  # several outboxes may share a run

    def send(
        self, header: Header, records: list[Record], source: Path
    ) -> tuple[str | None, list[Record]]:
        """A line for the user, and the records that are left. `header` gets any new run's id."""
        uri, origin = store.for_a_run(
            self.tracking_uri, header["tracking_uri"], str(source), follow_variable=False
        )
        sent: set[int] = set()
        line = None
        try:
            if uri not in self._clients:
                self._clients[uri] = None
                self._clients[uri] = store.open_store(uri, origin)
            if self._clients[uri] is None:
                return None, records
            delivery = self._delivery(uri, header)
            if delivery.info.status == "FINISHED":  # since then, by a resume elsewhere
                records = [record for record in records if record[0] != "status"]
            for arrived in delivery.send(records, source):
                sent.update(map(id, arrived))
        except (LitDRLError, RunDeletedError) as error:
            self.problems.append(str(error))
        except Exception as error:
            self.problems.append(str(store.unusable(uri, error, origin)))
        else:
            for problem in sorted(delivery.problems_with(records)):
                self.problems.append(f"{problem}. The rest is sent, and this is kept in {source}.")
            if sent or not records:
                link = store.ui_hint(uri, delivery.info.experiment_id, delivery.info.run_id)
                where = " to a new run, as theirs was deleted" * delivery.replaces_deleted_run
                line = f"Sent {len(sent):,} records{where}. To see the run: {link}"
        return line, [record for record in records if id(record) not in sent]

    def _delivery(self, uri: str, header: Header) -> Delivery:
        key = uri, header["run_id"]
        run_id = self._new_run_ids.get(key, header["run_id"])
        delivery = Delivery(self._clients[uri], run_id, header["experiment"], header["run_name"])
        if delivery.info.run_id != header["run_id"]:
            header["run_id"] = self._new_run_ids[key] = delivery.info.run_id
            header["tracking_uri"] = store.without_password(uri)
        return delivery
