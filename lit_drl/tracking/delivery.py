"""Sending an outbox's records to one MLflow run."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from lit_drl.tracking import store
from lit_drl.tracking.outbox import Record

RECORDS_PER_REQUEST = 1000
LONGEST_NAME = 250


class Delivery:
    """The run `run_id`, or a new one if the store has no such run."""

    def __init__(self, client: Any, run_id: str | None, experiment: str, name: str | None) -> None:
        from mlflow.exceptions import MlflowException

        run = None
        if run_id is not None:
            try:
                run = client.get_run(run_id)
            except MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
        self.is_new = run is None or run.info.lifecycle_stage == "deleted"
        if run is None or self.is_new:
            experiment_id = store.experiment_id(client, experiment)
            run = client.create_run(experiment_id, tags=store.version_tags(), run_name=name)
        self.client, self.info, self._params = client, run.info, dict(run.data.params)
        self.refusal: str | None = None  # why the store will not take a record, if there is one
        self._refused: set[int] = set()

    def send(self, records: list[Record], files: Path) -> Iterator[list[Record]]:
        """In order. It yields those that have arrived, and raises if the store is away."""
        waiting = [record for record in records if id(record) not in self._refused]
        for kind, alike in groupby(waiting, lambda record: record[0]):
            same, size = list(alike), 1 if kind in ("file", "status") else RECORDS_PER_REQUEST
            request = partial(self._request, kind, files)
            for first in range(0, len(same), size):
                yield from self._past_refusals(request, same[first : first + size])

    def _past_refusals(
        self, request: Callable[[list[Record]], None], records: list[Record]
    ) -> Iterator[list[Record]]:
        """MLflow refuses a whole batch for one bad name, so then each name goes on its own."""
        from mlflow.exceptions import MlflowException

        try:
            request(records)
        except MlflowException as error:
            if error.error_code != "INVALID_PARAMETER_VALUE":
                raise
            if len(names := dict.fromkeys(record[1] for record in records)) == 1:
                self._refused.update(map(id, records))
                self.refusal = f"{records[0][1]!r} ({store.first_line(error)})"
                return
            for name in names:
                yield from self._past_refusals(request, [r for r in records if r[1] == name])
        else:
            yield records

    def _request(self, kind: str, files: Path, records: list[Record]) -> None:
        from mlflow.entities import Metric, Param, RunTag

        client, run_id = self.client, self.info.run_id
        if kind == "file":
            client.log_artifact(run_id, str(files / records[0][1]))
        elif kind == "status" and records[0][1] == "RUNNING":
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
    """MLflow takes few symbols, and no name that is not a tidy relative path."""
    parts = re.sub(r"[^\w/. -]", "_", name)[: LONGEST_NAME - 1].split("/")
    tidy = (re.sub(r"^(\.\.|\.?$)", "_", part, count=1) for part in parts)
    return "/".join(tidy)[:LONGEST_NAME].rstrip("/")
