"""Sending an outbox's records to one MLflow run."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from lit_drl.tracking import store
from lit_drl.tracking.journal import Record

RECORDS_PER_REQUEST = 1000
MAX_NAME_LENGTH = 250
_ERRORS_OF_A_DELETED_RUN = ("INVALID_PARAMETER_VALUE", "INVALID_STATE", "RESOURCE_DOES_NOT_EXIST")


class RunDeletedError(Exception):
    """The run was deleted after the delivery began."""

    def __init__(self, run_id: str) -> None:
        super().__init__(f"The MLflow run {run_id} was deleted")


class Delivery:
    """Sends to the run `run_id`, or to a new one if the store lacks that run or has deleted it."""

    def __init__(self, client: Any, run_id: str | None, experiment: str, name: str | None) -> None:
        run = None if run_id is None else store.find_run(client, run_id)
        self.replaces_deleted_run = run is not None and run.info.lifecycle_stage == "deleted"
        self.is_new = run is None or self.replaces_deleted_run
        if run is None or self.is_new:
            experiment_id = store.experiment_id(client, experiment)
            run = client.create_run(experiment_id, tags=store.version_tags(), run_name=name)
        self.client, self.info, self._params = client, run.info, dict(run.data.params)
        self.problems: dict[int, str] = {}  # why the store did not take a record, by its id

    def send(self, records: list[Record], folder: Path) -> Iterator[list[Record]]:
        """In order, but artifacts last. It yields what has arrived, and raises in an outage."""
        yield from self._send_values(records)
        yield from self._send_files(records, folder)

    def problems_with(self, records: list[Record]) -> set[str]:
        return {self.problems[id(record)] for record in records if id(record) in self.problems}

    def _send_values(self, records: list[Record]) -> Iterator[list[Record]]:
        waiting = [x for x in records if x[0] != "file" and id(x) not in self.problems]
        for kind, group in groupby(waiting, lambda record: record[0]):
            same, size = list(group), 1 if kind == "status" else RECORDS_PER_REQUEST
            for first in range(0, len(same), size):
                yield from self._send_batch(same[first : first + size])

    def _send_files(self, records: list[Record], folder: Path) -> Iterator[list[Record]]:
        """Artifacts often go to another store, so they may fail while metrics arrive."""
        failed: dict[str, str] = {}
        for record in (record for record in records if record[0] == "file"):
            path = folder / record[1]
            if path.name not in failed:  # or a retry of the older file would replace this one
                self._require_run()
                try:
                    self.client.log_artifact(self.info.run_id, str(path))
                except Exception as error:
                    self._require_run()  # it raises if the tracking store itself is down
                    failed[path.name] = store.first_line(error)
                else:
                    self.problems.pop(id(record), None)
                    yield [record]
                    continue
            problem = f"MLflow cannot store the artifact {path.name} ({failed[path.name]})"
            self.problems.setdefault(id(record), problem)

    def _send_batch(self, records: list[Record]) -> Iterator[list[Record]]:
        """MLflow refuses a whole batch for one bad name, so then each name is sent on its own."""
        from mlflow.exceptions import MlflowException

        try:
            self._request(records[0][0], records)
        except MlflowException as error:
            if "must be in the 'active' state" in str(error):  # even if it was restored since
                raise RunDeletedError(self.info.run_id) from None
            if error.error_code in _ERRORS_OF_A_DELETED_RUN:
                self._require_run()
            if error.error_code != "INVALID_PARAMETER_VALUE":
                raise
            if len(names := dict.fromkeys(record[1] for record in records)) == 1:
                problem = f"MLflow refuses {records[0][1]!r} ({store.first_line(error)})"
                self.problems.update(dict.fromkeys(map(id, records), problem))
                return
            for name in names:
                yield from self._send_batch([record for record in records if record[1] == name])
        else:
            yield records

    def _require_run(self) -> None:
        if store.is_deleted(self.client, self.info.run_id):
            raise RunDeletedError(self.info.run_id)

    def _request(self, kind: str, records: list[Record]) -> None:
        from mlflow.entities import Metric, Param, RunTag

        client, run_id = self.client, self.info.run_id
        if kind == "status" and records[0][1] == "RUNNING":
            client.update_run(run_id, status="RUNNING")
        elif kind == "status":
            client.set_terminated(run_id, records[0][1])
        elif kind == "metric":
            client.log_batch(run_id, [Metric(allowed(key), *rest) for _, key, *rest in records])
        elif kind == "tag":
            tags = {allowed(key): value for _, key, value in records}
            client.log_batch(run_id, tags=[RunTag(*tag) for tag in tags.items()])
        else:
            # MLflow refuses to change a parameter, so a resume's changes become tags.
            new, tags = dict[str, str](), {}
            for _, key, value in records:
                key = allowed(key)
                first = self._params[key] if key in self._params else new.setdefault(key, value)
                if first != value:
                    tags[allowed(f"resumed_with.{key}")] = value
            client.log_batch(
                run_id,
                params=[Param(*param) for param in new.items()],
                tags=[RunTag(*tag) for tag in tags.items()],
            )
            self._params |= new


def allowed(name: str) -> str:
    """A name that MLflow accepts: a normalised relative path, with few special characters."""
    parts = re.sub(r"[^\w/. -]", "_", name)[: MAX_NAME_LENGTH - 1].split("/")
    tidy = (re.sub(r"^(\.\.|\.?$)", "_", part, count=1) for part in parts)
    return "/".join(tidy)[:MAX_NAME_LENGTH].rstrip("/")
