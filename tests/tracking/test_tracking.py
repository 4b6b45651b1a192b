import gc
import os
import socket
import tracemalloc
from pathlib import Path

import lightning as L
import pytest

import lit_drl
from lit_drl.envs.simulator import Episode
from lit_drl.errors import ConfigError
from lit_drl.tracking import RunFolder, store
from tests.helpers import exit_code, fit, small, start_cli


def test_a_server_that_never_answers_is_given_up(monkeypatch):
    monkeypatch.setattr(store, "SERVER_TIMEOUT", 0.2)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(ConfigError, match="timed out"),
    ):
        store.open_store(f"http://127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.slow
def test_four_runs_started_together_on_a_new_database_all_finish():
    arguments = [
        "fit",
        "-c",
        "cartpole/a2c",
        "--model.total_timesteps",
        "256",
        "--model.eval_episodes",
        "0",
    ]
    assert [exit_code(process) for process in [start_cli(*arguments) for _ in range(4)]] == [0] * 4
    client = store.open_store(store.resolve_uri())
    runs = client.search_runs([client.get_experiment_by_name("lit_drl").experiment_id])
    assert [run.info.status for run in runs] == ["FINISHED"] * 4
    assert len(list(Path("runs").glob("*/last.ckpt"))) == 4


@pytest.mark.usefixtures("mlflow_client")
def test_telemetry_is_off_unless_the_user_chose(monkeypatch):
    monkeypatch.setenv("DO_NOT_TRACK", "true")
    for chosen, expected in (("false", "false"), (None, "true")):
        monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", chosen or "")
        if chosen is None:
            monkeypatch.delenv("MLFLOW_DISABLE_TELEMETRY")
        store.open_store(store.resolve_uri())
        assert os.environ["MLFLOW_DISABLE_TELEMETRY"] == expected


def test_last_is_the_latest_even_when_best_stays_behind(monkeypatch):
    played = iter([Episode(score, 1, {})] for score in (5, 9, 1))
    monkeypatch.setattr("lit_drl.evaluation.validation.play_episodes", lambda *_: next(played))
    fit(small("DQN", eval_episodes=1), callbacks=[RunFolder("run")], enable_checkpointing=True)
    assert [lit_drl.load(f"run/{name}.ckpt").timesteps for name in ("best", "last")] == [192, 256]


@pytest.mark.parametrize("name", ["Rainbow", pytest.param("PPO", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_memory_stays_flat_once_the_replay_is_full(name):
    class Memory(L.Callback):
        def on_train_epoch_end(self, trainer, module):
            if trainer.current_epoch in (3, 39):
                gc.collect()
                used.append(tracemalloc.get_traced_memory()[0])

    used = []
    model = small(
        name,
        total_timesteps=40 * 128,
        timesteps_per_epoch=128,
        rollout_length=16,
        eval_episodes=1,
        eval_max_steps=5,
    )
    tracemalloc.start()
    try:
        fit(model, callbacks=[Memory()])
    finally:
        tracemalloc.stop()
    assert used[1] - used[0] < 100_000  # a leak of one small array a step would be three times that
