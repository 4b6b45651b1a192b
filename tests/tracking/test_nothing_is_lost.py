"""Outages, kills, refusals and a full disk, against MLflow's own server and store."""

import os
import resource
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import lightning as L
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from mlflow.utils.validation import _validate_metric_name

import lit_drl
from lit_drl.cli.main import main
from lit_drl.errors import ConfigError
from lit_drl.tracking import MLflowLogger, RunFolder
from lit_drl.tracking.delivery import allowed
from lit_drl.tracking.journal import JOURNAL, UNSENT
from tests.helpers import ROOT, exit_code, fit, free_port, in_a_process, small, wait_until
from tests.mlflow_server import PASSWORD, USER, Server

A2C = "fit -c cartpole/a2c --model.timesteps_per_epoch 64 --model.num_envs 2 --run.folder run"


def steps_of(client, run_id, key="loss/total"):
    return sorted(metric.step for metric in client.get_metric_history(run_id, key))


def the_run(client, experiment="lit_drl"):
    (run,) = client.search_runs([client.get_experiment_by_name(experiment).experiment_id])
    return run


@pytest.fixture(autouse=True)
def _no_second_tries(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")


def test_a_server_with_passwords_that_stops_and_restarts_gets_everything(
    mlflow_client, monkeypatch
):
    class Outage(L.Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                server.stop()
                logger.log_hyperparams({"late": 1})
                with tempfile.TemporaryDirectory() as scratch:
                    Path(scratch, "note.txt").write_text("from the outage")
                    logger.log_file(Path(scratch, "note.txt"))
            if trainer.current_epoch == 2:
                wait_until(lambda: logger._is_offline)
                server.start()

    monkeypatch.setattr("lit_drl.tracking.logger.SEND_INTERVAL", 0.05)
    with Server(authenticates=True) as server:
        with pytest.raises(ConfigError, match="Set MLFLOW_TRACKING_USERNAME"):
            MLflowLogger(tracking_uri=server.uri).start()
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", USER)
        monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", PASSWORD)
        logger = MLflowLogger(tracking_uri=server.uri, tags={"mine": "yes"})
        with pytest.warns(UserWarning, match="The run goes on"):
            fit(small("PPO"), logger=logger, callbacks=[Outage()])
    run = the_run(mlflow_client)
    assert (run.info.status, run.data.tags["mine"]) == ("FINISHED", "yes")
    assert {"late": "1", "gamma": "0.99"}.items() <= run.data.params.items()
    assert steps_of(mlflow_client, logger.run_id) == list(range(32, 257, 32))
    assert next(Path("artifacts").rglob("note.txt")).read_text() == "from the outage"
    assert not Path(UNSENT).exists()


class Killer(L.Callback):
    def on_train_epoch_start(self, trainer, module):
        if module.timesteps == 128 and not trainer.ckpt_path:
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("remedy", ["sync", "resume"])
def test_what_a_kill_left_unsent_arrives_later(remedy, mlflow_client, monkeypatch, capsys):
    monkeypatch.setattr("lit_drl.tracking.logger.SEND_INTERVAL", 600)

    def train(path=None):
        model, callbacks = small("PPO", timesteps_per_epoch=64), [RunFolder("run"), Killer()]
        fit(model, path, logger=MLflowLogger(), callbacks=callbacks, enable_checkpointing=True)

    assert exit_code(in_a_process(train)) == -9
    assert the_run(mlflow_client).data.metrics == {}
    with next(Path().rglob(JOURNAL)).open("a") as journal:
        journal.write('["metric", "cut sh')
    main(["sync"]) if remedy == "sync" else train("run/last.ckpt")
    run = the_run(mlflow_client)
    assert run.data.params["algorithm"] == "PPO"
    end = 128 if remedy == "sync" else 256
    assert steps_of(mlflow_client, run.info.run_id) == list(range(32, end + 1, 32))
    assert os.listdir("run") == ["last.ckpt"]
    main(["sync"])
    assert "Nothing under" in capsys.readouterr().out


def test_sync_leaves_a_live_run_alone(mlflow_client):
    (logger := MLflowLogger()).log_metrics({"x": 1}, 1)
    assert exit_code(in_a_process(main, ["sync"])) == 0
    assert Path(UNSENT).exists()
    logger.finalize("success")
    assert steps_of(mlflow_client, logger.run_id, "x") == [1]


def test_a_checkpoint_whose_server_is_gone_is_tested_and_resumed(mlflow_client, capsys):
    with Server() as server:
        main([*A2C.split(), "--model.total_timesteps", "64", "--run.tracking_uri", server.uri])
    assert f"{server.uri}/#/experiments/" in capsys.readouterr().out
    for command in ("test", "fit --model.total_timesteps 128"):
        with pytest.warns(UserWarning, match="from the checkpoint, cannot|lit-drl sync") as caught:
            main([*command.split(), "--ckpt_path", "run"])
        assert all(any(t in str(w.message) for w in caught) for t in ("the checkpoint", "drl sync"))
    main(["play", "run", "--video", "out.gif", "--max_steps", "2"])
    with pytest.raises(SystemExit):
        main(["sync", "run"])
    assert f"from run/{UNSENT}/" in capsys.readouterr().err
    with server:
        main(["sync", "run"])
    run = the_run(mlflow_client)
    assert (run.info.status, run.data.tags["resumed_with.total_timesteps"]) == ("FINISHED", "128")
    assert steps_of(mlflow_client, run.info.run_id, "val/return") == [64, 128]
    assert steps_of(mlflow_client, run.info.run_id, "test/return") == [64]


def test_advice_names_where_the_uri_came_from(monkeypatch, capsys):
    dead = f"http://127.0.0.1:{free_port()}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", dead)
    for flags, origin in (([], "MLFLOW_TRACKING_URI"), (["--run.tracking_uri", dead], "run.tr")):
        with pytest.raises(SystemExit):
            main([*A2C.split(), *flags])
        error = capsys.readouterr().err
        assert f", from {origin}" in error
        assert ("MLFLOW_TRACKING_URI" in error) == (not flags)


@given(st.text("a/. _é:\n", max_size=8))
@example("a" * 248 + "/bb")
@example("a" * 247 + "/.b")
def test_mlflow_takes_every_name_once_it_is_tidied(name):
    _validate_metric_name(allowed(name))
    assert allowed("val/info/my cost-2.5") == "val/info/my cost-2.5"


def test_a_name_that_is_still_refused_blocks_no_other_and_is_kept(mlflow_client, monkeypatch):
    monkeypatch.setattr("lit_drl.tracking.delivery.allowed", str)
    logger = MLflowLogger()
    for step in range(3):
        logger.log_metrics({"/reward": 1.0, "good": 1.0}, step)
    with pytest.warns(UserWarning, match="refuses '/reward'|3 records did not"):
        logger.finalize("success")
    assert steps_of(mlflow_client, logger.run_id, "good") == [0, 1, 2]
    assert the_run(mlflow_client).info.status == "FINISHED"
    monkeypatch.setattr("lit_drl.tracking.delivery.allowed", allowed)
    main(["sync"])
    assert steps_of(mlflow_client, logger.run_id, "_/reward") == [0, 1, 2]


def test_the_experiments_name_comes_from_the_environment(mlflow_client, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "ours")
    main([*A2C.split(), "--model.total_timesteps", "1"])
    assert the_run(mlflow_client, "ours").info.status == "FINISHED"
    assert MLflowLogger("mine").name == "mine"


def test_unsent_metrics_in_the_older_format_are_sent(mlflow_client):
    main([*A2C.split(), "--model.total_timesteps", "1"])
    Path("run/unsent_metrics.csv").write_text("key,value,timestamp,step\nx,1.5,1700000000000,7\n")
    main(["sync"])
    assert the_run(mlflow_client).data.metrics["x"] == 1.5
    assert not Path("run/unsent_metrics.csv").exists()


def test_a_stored_outbox_is_sent(mlflow_client):
    shutil.copytree(ROOT / "tests/formats/unsent-v1", Path(UNSENT, "1"))
    main(["sync"])
    run = the_run(mlflow_client)
    assert (run.info.status, run.data.params, run.data.metrics) == ("KILLED", {"lr": "1"}, {"x": 2})
    assert [each.path for each in mlflow_client.list_artifacts(run.info.run_id)] == ["config.yaml"]


class FillsTheDisk(L.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))


def test_a_disk_that_takes_no_more_gives_one_message(mlflow_client):
    def train():
        sys.stderr = os.fdopen(write, "w")
        os.dup2(write, 2)
        flags = ["--trainer.callbacks", f"{__name__}.FillsTheDisk"]
        main([*A2C.split(), *flags, "--trainer.enable_progress_bar", "0"])

    read, write = os.pipe()
    process = in_a_process(train)
    os.close(write)
    with os.fdopen(read) as messages:
        lines = messages.read().splitlines()
    assert len(lines) == 1, lines
    assert "make room on the disk" in lines[0]
    assert (exit_code(process), lit_drl.load("run").timesteps) == (1, 64)
