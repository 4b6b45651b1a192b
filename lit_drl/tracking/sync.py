"""Sending what runs that have ended could not."""

import csv
from collections.abc import Iterator
from pathlib import Path

from lit_drl.checkpoints.files import LAST
from lit_drl.checkpoints.format import KEY, read_checkpoint
from lit_drl.errors import ConfigError, LitDRLError
from lit_drl.tracking import store
from lit_drl.tracking.delivery import Delivery
from lit_drl.tracking.outbox import UNSENT, Record, discard, left_behind

OLDER_FORMAT = "unsent_metrics.csv"


def sync(root: Path, tracking_uri: str | None = None) -> Iterator[str]:
    """Send all that waits under a folder, and give a line for each run."""
    if not root.is_dir():
        raise ConfigError(f"There is no folder {root}.")
    for path in sorted(root.rglob(OLDER_FORMAT)):
        run = read_checkpoint(path.with_name(LAST))[KEY]["run"]
        rows = list(csv.reader(path.read_text().splitlines()))[1:]
        records = [["metric", key, float(x), int(time), int(step)] for key, x, time, step in rows]
        yield _send({"experiment": "lit_drl", "run_name": None} | run, records, path, tracking_uri)
        path.unlink()
    for unsent in [root] if root.name == UNSENT else sorted(root.rglob(UNSENT)):
        for folder, header, records in left_behind(unsent):
            line = _send(header, records, folder, tracking_uri)
            discard(folder)
            yield line


def _send(header: dict, records: list[Record], source: Path, given: str | None) -> str:
    uri, origin = store.for_a_run(given, header["tracking_uri"], str(source), follow_variable=False)
    client = store.open_store(uri, origin)
    try:
        delivery = Delivery(client, header["run_id"], header["experiment"], header["run_name"])
        if delivery.info.status == "FINISHED":  # since then, by a resume elsewhere
            records = [record for record in records if record[0] != "status"]
        count = sum(map(len, delivery.send(records, source)))
    except LitDRLError:
        raise
    except Exception as error:
        raise store.unusable(uri, error, origin) from None
    if delivery.refusal:
        raise ConfigError(f"MLflow refuses {delivery.refusal}. The rest is sent. See {source}.")
    link = store.ui_hint(uri, delivery.info.experiment_id, delivery.info.run_id)
    return f"Sent {count:,} records. To see the run: {link}"
