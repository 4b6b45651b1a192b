"""Searches and a study that earlier releases stored, with their databases kept as SQL."""

import csv
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import lit_drl
from lit_drl.studies.worker import run_job

SEARCH_V1, STUDY_V1 = (Path(__file__).with_name(name) for name in ("search-v1", "study-v1"))


@pytest.fixture
def folders_run(monkeypatch):
    """Runs are made in this process. Gives the variant's folder of each job."""
    folders = []

    class InProcess:
        def __init__(self, log):
            self.close = self.stop = lambda: None

        def run(self, job, on_progress):
            folders.append(Path(job["config"]["run"]["folder"]).parent.name)
            return run_job(job, on_progress)

    monkeypatch.setattr("lit_drl.studies.scheduler.LocalWorker", InProcess)
    monkeypatch.setattr("lit_drl.studies.document.Document.figure", lambda *_: None)  # slow
    return folders


def restore(dump, database):
    with closing(sqlite3.connect(database)) as connection:
        connection.executescript(dump.read_text().replace("FOLDER", str(Path.cwd())))


def restore_store_and_files(folder):
    restore(folder / "mlflow.sql", "mlflow.db")
    for path in folder.glob("*.yaml"):
        shutil.copy(path, path.name)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_a_version_1_search_keeps_its_trials_and_resumes_the_last(mlflow_client, folders_run):
    restore_store_and_files(SEARCH_V1)
    paused = Path("runs/search/trial-11/seed-7-0a25e2e9")
    paused.mkdir(parents=True)
    for name in ("last.ckpt", "validations.json"):
        shutil.copy(SEARCH_V1 / name, paused)
    restore(SEARCH_V1 / "optuna.sql", "runs/search/search.db")

    with pytest.warns(UserWarning, match=r"The choice 2 of model\.gamma.*so it goes on"):
        tuning = lit_drl.tune("search.yaml")
    table = rows("runs/search/report/trials.csv")
    scores = ["15.5", "9.25", "10.5", "", "13.5", "9.5", "9.25", "9.5", "9.25", "", "12.75"]
    assert [row["score"] for row in table[:-1]] == scores
    assert [row["trial"] for row in table if row["state"] == "failed"] == ["3", "9"]
    assert "gamma must be between 0 and 1" in tuning.report.read_text()
    assert folders_run[:2] == ["trial-11"] * 2
    assert not {f"trial-{number}" for number in range(1, 11)} & set(folders_run)

    (run,) = mlflow_client.search_runs(["1"], "tags.trial = '11' and tags.seed = '7'")
    history = mlflow_client.get_metric_history(run.info.run_id, "val/return")
    assert (history[0].step, history[0].value) == (32, 12.5)
    assert [metric.step for metric in history] in ([32, 64], [32, 64, 96])  # it may be pruned
    assert lit_drl.load(paused).timesteps == history[-1].step


@pytest.mark.slow
def test_a_version_2_search_keeps_its_failures_apart_from_pruned_trials(mlflow_client, folders_run):
    folder = SEARCH_V1.with_name("search-v2")
    restore_store_and_files(folder)
    Path("runs/search").mkdir(parents=True)
    restore(folder / "optuna.sql", "runs/search/search.db")
    assert "the loss is NaN" in lit_drl.tune("search.yaml").report.read_text()
    table = rows("runs/search/report/trials.csv")
    assert [row["state"] for row in table] == ["finished", "failed", "failed", "finished"]
    assert table[0]["score"] == "9.25"


def test_a_version_1_study_gives_its_report_and_runs_what_it_lacks(mlflow_client, folders_run):
    restore_store_and_files(STUDY_V1)
    comparison = lit_drl.compare("study", report_only=True)
    assert list(comparison.failures) == ["quick, seed 1"]
    summary = comparison.report.with_name("summary.csv")
    assert rows(summary) == rows(STUDY_V1 / "summary.csv")

    assert lit_drl.compare("study.yaml").failures == {}
    assert folders_run == ["quick"]
    assert [row["seeds"] for row in rows(summary)] == ["2", "2"]
    assert len(mlflow_client.search_runs(["1"])) == 5
