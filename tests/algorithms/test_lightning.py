"""A stock Trainer, its callbacks and its loggers, for every module."""

import copy
import csv
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

import lit_drl
from benchmarks.learning import quiet_trainer
from lit_drl.errors import ConfigError
from tests.helpers import (
    ALL,
    CONTINUOUS,
    DEEP,
    OFFLINE,
    assert_same_weights,
    fit,
    small,
    weights_of,
)

LIGHTNINGS_OWN = ("LeafSpec", "tensorboardX", "GPU available")


@pytest.mark.parametrize("eval_episodes", [0, 1])
@pytest.mark.parametrize("name", ALL + OFFLINE)
@pytest.mark.wide(one_in=5)
def test_a_stock_trainer_fits_without_a_warning(name, eval_episodes, capfd):
    model = small(name, eval_episodes=eval_episodes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        L.Trainer(devices=1).fit(model)
    assert [
        str(w.message) for w in caught if not any(own in str(w.message) for own in LIGHTNINGS_OWN)
    ] == []
    assert "torchrl" not in "".join(capfd.readouterr()).lower()
    assert 256 <= model.timesteps < 400
    assert ("val/return" in model.trainer.callback_metrics) == bool(eval_episodes)
    (checkpoint,) = Path().glob("lightning_logs/*/checkpoints/*.ckpt")
    assert_same_weights(lit_drl.load(checkpoint), model)


@pytest.mark.parametrize("name", [*ALL, "BC"])
@pytest.mark.wide(one_in=5)
def test_the_seed_alone_decides_the_weights(name):
    first = fit(small(name))
    torch.manual_seed(123)
    assert_same_weights(first, fit(small(name, eval_episodes=2, timesteps_per_epoch=50)))
    assert not torch.equal(weights_of(first), weights_of(fit(small(name, seed=1))))


def test_without_a_seed_torchs_generator_gives_one():
    seeds = []
    for torch_seed in (1, 1, 2):
        torch.manual_seed(torch_seed)
        seeds.append(small("PPO", seed=None).hparams["seed"])
    assert seeds[0] == seeds[1] != seeds[2]


@pytest.mark.parametrize("name", ["QLearning", "DQN", "PPO", "REINFORCE"])
@pytest.mark.wide(one_in=3)
def test_loggers_get_timesteps_and_a_validation_each_epoch(name):
    model = fit(
        small(name, total_timesteps=960, timesteps_per_epoch=320, eval_episodes=2),
        logger=CSVLogger("."),
    )
    with next(Path().rglob("metrics.csv")).open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["step"]) // 320 for row in rows if row["val/return"]] == [1, 2, 3]
    assert int(rows[-1]["step"]) == model.timesteps
    assert {
        "train/return",
        "train/episode_length",
        "loss/total",
        "time/seconds",
        "time/timesteps_per_second",
    } <= rows[0].keys()


def test_early_stopping_and_model_checkpoint_watch_the_validation_return():
    best = ModelCheckpoint(monitor="val/return", mode="max")
    stop = EarlyStopping("val/return", mode="max", patience=2, min_delta=1000)
    model = fit(
        small("PPO", total_timesteps=10**4, eval_episodes=2),
        callbacks=[best, stop],
        enable_checkpointing=True,
    )
    assert model.timesteps == 3 * 96
    assert best.best_model_score > 0
    assert lit_drl.load(best.best_model_path).timesteps in (96, 192, 288)


def test_the_budget_and_not_a_thousand_epochs_ends_the_fit():
    assert (
        fit(
            small(
                "QLearning",
                num_envs=1,
                rollout_length=1,
                timesteps_per_epoch=1,
                total_timesteps=1010,
            )
        ).timesteps
        == 1010
    )
    assert fit(small("PPO"), max_epochs=1).timesteps == 96


def test_validate_and_test_play_episodes():
    model, trainer = small("DQN", eval_episodes=3), quiet_trainer()
    assert trainer.validate(model, verbose=False)[0]["val/return"] >= 8
    assert trainer.test(model, verbose=False)[0]["test/return"] >= 8


@pytest.mark.parametrize("name", DEEP)
@pytest.mark.wide(one_in=4)
def test_hooks_around_updates_run_and_the_result_is_the_same_without_them(name):
    class Watcher(L.Callback):
        steps = 0

        def on_before_optimizer_step(self, trainer, module, optimizer):
            self.steps += 1

    watcher = Watcher()
    watched, plain = fit(small(name), callbacks=[watcher]), fit(small(name))
    assert watcher.steps == watched.trainer.global_step == plain.trainer.global_step
    of_the_actor = watched.updates // watched.policy_delay if name in CONTINUOUS else 0
    assert watcher.steps == watched.updates + of_the_actor
    assert_same_weights(watched, plain)


def test_max_grad_norm_and_the_lr_schedule_reach_the_optimiser():
    model = small(
        "A2C", optimizer="sgd", lr={"start": 2, "end": 0, "timesteps": 16}, max_grad_norm=0.01
    )
    before = weights_of(model)
    assert (weights_of(fit(model)) - before).norm() == pytest.approx(0.02, rel=1e-3)


@pytest.mark.parametrize("name", DEEP + OFFLINE)
@pytest.mark.wide(one_in=4)
def test_a_users_encoder_trains_and_acts_in_evaluation_mode(name):
    encoder = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.5))
    before = weights_of(encoder)
    model = fit(small(name, encoder=encoder, hidden_sizes=None))
    assert not torch.equal(weights_of(encoder), before)
    assert len({np.sum(model.act(np.ones(4))) for _ in range(20)}) == 1
    assert encoder.training


def test_a_second_fit_goes_on_and_a_copy_leaves_the_envs_behind():
    arguments = {"epsilon": 0.5, "optimizer": "sgd"}
    model = fit(small("DQN", **arguments), max_epochs=1)
    assert copy.deepcopy(model).experience.loader is None
    assert_same_weights(fit(model), fit(small("DQN", **arguments)))


def test_act_takes_and_gives_what_the_env_does():
    for env_id in ("CartPole-v1", "Pendulum-v1", "Blackjack-v1"):
        env = gym.make(env_id)
        assert env.action_space.contains(small("PPO", env_id).act(env.reset(seed=0)[0]))
    with pytest.raises(ConfigError, match=r"has shape \(2, 5\), not \(4,\)"):
        small("PPO").act(np.zeros((2, 5)))


def test_importing_the_modules_leaves_the_process_alone():
    code = (
        "import sys, torch; threads = torch.get_num_threads(); from lit_drl import DQN;"
        "assert torch.get_num_threads() == threads and 'mlflow' not in sys.modules;"
        "import multiprocessing; assert multiprocessing.get_start_method(True) is None"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(("score", "validated_at"), [(5, [96, 192, 256]), (501, [256])])
def test_validation_waits_for_a_training_score_but_not_past_the_budget(score, validated_at):
    class Seen(L.Callback):
        def __init__(self):
            self.timesteps = []

        def on_validation_end(self, trainer, module):
            if "val/return" in trainer.callback_metrics:
                self.timesteps.append(module.timesteps)

    seen = Seen()
    model = fit(small("A2C", eval_episodes=1, eval_from_return=score), callbacks=[seen])
    assert seen.timesteps == validated_at
    assert_same_weights(model, fit(small("A2C")))
