"""What cannot be sent holds back nothing else, and gets one true message."""

import shutil
import threading
import warnings
from pathlib import Path

import pytest

from lit_drl.cli.main import main
from lit_drl.tracking import MLflowLogger, journal
from lit_drl.tracking.journal import JOURNAL, UNSENT
from lit_drl.tracking.outbox import Outbox
from tests.helpers import ROOT, free_port, wait_until

STORED = ROOT / "tests/formats/unsent-v1"


@pytest.fixture
def messages(monkeypatch):
    """The logger's warnings, from any thread."""
    monkeypatch.setattr("lit_drl.tracking.logger.SEND_INTERVAL", 0.02)
    monkeypatch.setattr("lit_drl.tracking.logger.rank_zero_warn", (caught := []).append)
    Path("note.txt").write_text("a note")
    with warnings.catch_warnings(action="ignore"):
        yield caught


def runs_in(client):
    return client.search_runs([client.get_experiment_by_name("lit_drl").experiment_id])


def errors_of_sync(capsys):
    with pytest.raises(SystemExit):
        main(["sync"])
    return capsys.readouterr().err.splitlines()


def test_an_artifact_store_that_fails(mlflow_client, messages, capsys):
    Path("blocked").touch()
    mlflow_client.create_experiment("lit_drl", str(Path("blocked/artifacts").absolute()))
    (logger := MLflowLogger()).log_file(Path("note.txt"))
    wait_until(lambda: messages)
    Path("note.txt").write_text("a newer note")
    logger.log_file(Path("note.txt"))
    logger.log_metrics({"x": 3}, 1)
    logger.finalize("success")
    (run,) = runs_in(mlflow_client)
    assert (run.info.status, run.data.metrics) == ("FINISHED", {"x": 3})
    for (message,) in (messages, errors_of_sync(capsys)):
        assert "cannot store the artifact note.txt" in message
    Path("blocked").unlink()
    main(["sync"])
    assert "Sent 2 records" in capsys.readouterr().out
    assert next(Path("blocked").rglob("note.txt")).read_text() == "a newer note"
    assert not Path(UNSENT).exists()


def test_an_upload_that_hangs(mlflow_client, messages, monkeypatch):
    started, released = threading.Event(), threading.Event()
    logger = MLflowLogger()
    monkeypatch.setattr(
        logger.experiment, "log_artifact", lambda *_: (started.set(), released.wait(120))
    )
    logger.log_file(Path("note.txt"))
    assert started.wait(120)
    logger.log_metrics({"x": 3}, 1)
    wait_until(lambda: mlflow_client.get_run(logger.run_id).data.metrics, 60)
    released.set()
    logger.finalize("success")
    assert messages == []


@pytest.mark.parametrize("remedy", ["restore", "sync", "resume"])
def test_a_run_that_is_deleted_while_it_logs(remedy, mlflow_client, messages, capsys):
    (logger := MLflowLogger()).start()
    mlflow_client.delete_run(deleted := logger.run_id)
    logger.log_metrics({"a": 1, "b": 2}, 0)
    logger.log_file(Path("note.txt"))
    wait_until(lambda: messages)
    if remedy == "restore":
        mlflow_client.restore_run(deleted)
    logger.finalize("success")
    (message,) = messages
    assert f"run {deleted} was deleted" in message
    if remedy == "sync":
        main(["sync"])
        assert "to a new run, as theirs was deleted" in capsys.readouterr().out
    elif remedy == "resume":
        (logger := MLflowLogger(run_id=deleted)).log_metrics({}, 1)
        logger.finalize("success")
        assert f"goes on in the new run {logger.run_id}" in messages[1]
    (run,) = runs_in(mlflow_client)
    assert (run.info.run_id == deleted) == (remedy == "restore")
    assert (run.info.status, run.data.metrics) == ("FINISHED", {"a": 1, "b": 2})
    assert [each.path for each in mlflow_client.list_artifacts(run.info.run_id)] == ["note.txt"]
    assert not Path(UNSENT).exists()


def stored_outbox(name, old=b"", new=b""):
    path = shutil.copytree(STORED, Path(UNSENT, name)) / JOURNAL
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    return path


DAMAGE = b'\xff\x00\n["metric", "x"]\n7\n["file", "../../note.txt"]\n["file", "gone/a.txt"]\n'


def test_sync_goes_past_damage_a_newer_format_and_a_dead_server(mlflow_client, capsys):
    Path("note.txt").touch()
    stored_outbox("1", b'{"format', b"\xff")
    stored_outbox("2", b'version": 1', b'version": 99')
    for name in "34":
        stored_outbox(name, b"sqlite:///mlflow.db", b"http://127.0.0.1:%d" % free_port())
    shutil.copy(Path(UNSENT, "3", JOURNAL), Path(UNSENT, "4"))
    stored_outbox("5", b'["param"', DAMAGE + b'["param"')
    stored_outbox("6", b'"x", 2.0', b'"y", 3.0')
    expected = ["first line of", "format version 99", "Cannot use the MLflow store", "5 of the rec"]
    assert all(x in line for x, line in zip(expected, errors_of_sync(capsys), strict=True))
    (run,) = runs_in(mlflow_client)
    assert (run.data.params, run.data.metrics) == ({"lr": "1"}, {"x": 2, "y": 3})
    assert [each.path for each in mlflow_client.list_artifacts(run.info.run_id)] == ["config.yaml"]
    assert sorted(path.name for path in Path(UNSENT).iterdir()) == [*"1234", "5.damaged"]
    assert Path(UNSENT, "5.damaged").read_bytes() == DAMAGE


def test_a_damaged_journal_does_not_stop_a_logger(mlflow_client, messages):
    (first := MLflowLogger()).start()
    stored_outbox("1", b'{"format', b"\xff")
    path = stored_outbox("2", b'["param"', DAMAGE + b'["param"')
    path.write_bytes(path.read_bytes().replace(b"0123456789abcdef" * 2, first.run_id.encode()))
    (logger := MLflowLogger(run_id=first.run_id)).log_metrics({"y": 3}, 8)
    logger.finalize("success")
    (run,) = runs_in(mlflow_client)
    assert (run.info.status, run.data.metrics) == ("FINISHED", {"x": 2, "y": 3})
    assert len(messages) == 2


def test_a_backlog_is_rewritten_less_than_once_in_all(monkeypatch):
    def write(folder, header, records, write=journal.write):
        written.append(len(records))
        write(folder, header, records)

    written = []
    monkeypatch.setattr(journal, "write", write)
    header = dict.fromkeys(("tracking_uri", "run_id", "experiment", "run_name"), "x")
    outbox = Outbox(Path(), header)
    outbox.add([["metric", "x", 1.0, 0, step] for step in range(10_000)])
    waiting = outbox.waiting()
    for first in range(0, 9_900, 100):
        outbox.remove(waiting[first : first + 100])
    outbox.close()
    assert sum(written) <= 10_000
    assert [left for *_, left in journal.abandoned(Path(UNSENT), print)] == [waiting[9_900:]]
