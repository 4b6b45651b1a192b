"""Validation compares policies and not luck, and a best score belongs to its env."""

import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint

import lit_drl
from lit_drl.errors import CheckpointError, ConfigError
from lit_drl.runs.summary import Summary
from lit_drl.tracking import RunFolder
from tests.helpers import SaveAt, assert_same_weights, fit, quiet_trainer, small


class Draw(gym.Env):
    """One step. It pays a draw that is made at the reset, and `bonus` for the action 1."""

    observation_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, fee=0.0, bonus=0.0, luck=10.0, actions=None):
        self.fee, self.bonus, self.luck = fee, bonus, luck
        self.action_space = actions or gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.draw = self.np_random.uniform(0, self.luck)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        reward = self.draw + self.bonus * np.sum(action) - self.fee
        return np.zeros(1, np.float32), reward, True, False, {}


def agent(name="A2C", **arguments):
    usual = {"total_timesteps": 48, "timesteps_per_epoch": 16, "eval_episodes": 3}
    return small(name, Draw, **usual | arguments)


def validations(model, *callbacks, ckpt_path=None):
    scores = []
    keep = LambdaCallback(
        on_validation_end=lambda t, _: scores.append(t.callback_metrics["val/return"].item())
    )
    saves = any(isinstance(each, RunFolder) for each in callbacks)
    options = {"num_sanity_val_steps": 0, "enable_checkpointing": saves}
    fit(model, ckpt_path, callbacks=[keep, *callbacks], **options)
    return scores


@pytest.mark.parametrize("episodes", [1, 12])
def test_every_validation_plays_the_same_episodes_across_a_resume(episodes):
    scores = validations(agent(eval_episodes=episodes), SaveAt(32))
    scores += validations(agent(eval_episodes=episodes), ckpt_path="middle.ckpt")
    assert len(scores) > 3
    assert len(set(scores)) == 1
    assert validations(agent(eval_episodes=episodes, seed=1))[0] != scores[0]


def test_validation_can_sample_and_then_draws_the_same_numbers_each_time():
    arguments = {"env_kwargs": {"bonus": 1, "luck": 0}, "lr": 0, "eval_episodes": 30}
    assert set(validations(agent(**arguments))) in ({0}, {1})
    (score,) = set(validations(model := agent(**arguments, eval_deterministic=False)))
    assert 0.2 < score < 0.8
    assert set(lit_drl.evaluate(model, 30).returns) == {0, 1}
    assert lit_drl.evaluate(model, 30, deterministic=True).std == 0


def test_eval_wrappers_replace_the_wrappers():
    def clip(most):
        return [{"class_path": "ClipReward", "init_args": {"max_reward": most}}]

    def score(**arguments):
        model = agent(env_kwargs={"fee": -5, "luck": 0}, wrappers=clip(1), **arguments)
        return quiet_trainer().validate(model, verbose=False)[0]["val/return"]

    assert [score(), score(eval_wrappers=[]), score(eval_wrappers=clip(2))] == [1, 5, 2]
    with pytest.raises(ConfigError, match="eval_wrappers must be a list"):
        agent(eval_wrappers="ClipReward")


def test_eval_wrappers_that_are_code_are_asked_for_again():
    model = small("A2C", total_timesteps=16, eval_wrappers=[lambda env: env])
    fit(model, callbacks=[SaveAt(1)])
    with pytest.raises(CheckpointError, match="give your eval_wrappers again"):
        lit_drl.evaluate(lit_drl.load("middle.ckpt"))


def test_action_probabilities_are_those_that_the_policy_samples_with():
    model, observation = agent(env_kwargs={"actions": gym.spaces.Discrete(3)}), np.zeros(1)
    expected = torch.tensor([0.2, 0.3, 0.5])
    model.network.actor.head.bias.data = expected.log()
    torch.testing.assert_close(model.action_probabilities(observation), expected)
    masked = model.action_probabilities(np.zeros((2, 1)), [[1, 1, 0], [0, 0, 1]])
    torch.testing.assert_close(masked, torch.tensor([[0.4, 0.6, 0], [0, 0, 1]]))
    actions = model.act(np.zeros((4000, 1)), deterministic=False)
    assert np.bincount(actions) / 4000 == pytest.approx(expected.numpy(), abs=0.04)


def test_action_probabilities_of_other_actions():
    model = agent(env_kwargs={"actions": gym.spaces.MultiDiscrete([2, 4])})
    first, second = model.action_probabilities(np.zeros(1), ([1, 0], [1, 1, 1, 1]))
    assert (first.tolist(), second.tolist()) == ([1, 0], [0.25] * 4)
    assert [x.shape for x in model.action_probabilities(np.zeros((5, 1)))] == [(5, 2), (5, 4)]
    with pytest.raises(ConfigError, match="needs discrete actions"):
        small("PPO", "Pendulum-v1").action_probabilities(np.zeros(3))
    with pytest.raises(ConfigError, match="has a memory"):
        small("PPO", memory="gru").action_probabilities(np.zeros(4))


def test_the_best_checkpoint_is_scored_on_other_episodes_with_its_own_weights(capsys):
    def spoil(trainer, model, *_):
        model.network.actor.head.bias.data[1] = 9 if model.timesteps < 32 else -9

    model, run = agent(env_kwargs={"bonus": 100}), RunFolder("run")
    scores = validations(model, LambdaCallback(on_train_batch_end=spoil), run, Summary())
    printed = float(re.search(r"Best:.*score (\S+), in 3 other ep", capsys.readouterr().out)[1])
    best = lit_drl.load("run/best.ckpt", env=Draw)
    assert printed == round(quiet_trainer().test(best, verbose=False)[0]["test/return"], 1)
    assert scores[-1] < 100 < printed != round(run.best_return, 1)
    assert_same_weights(model, lit_drl.load("run"))


@pytest.mark.parametrize(
    "change",
    [
        {"env_kwargs": {"fee": 50}},
        {"eval_env_kwargs": {"fee": 50}},
        {"wrappers": [{"class_path": "ClipReward", "init_args": {"max_reward": -1}}]},
    ],
)
def test_a_resume_on_a_changed_env_forgets_the_best_score_and_keeps_the_files(change, monkeypatch):
    def callbacks():
        options = {"monitor": "val/return", "mode": "max"}
        return RunFolder("run"), ModelCheckpoint("top", **options), EarlyStopping(**options)

    monkeypatch.setattr("lit_drl.data.segments.SEGMENT_BYTES", 256)
    validations(agent("DQN"), *callbacks())
    before = {path: path.read_bytes() for path in Path("run").rglob("*.*pt") if path.is_file()}
    (tops,) = Path("top").glob("*.ckpt")
    model, (run, top, stopping) = agent("DQN", total_timesteps=80, **change), callbacks()
    with pytest.warns(UserWarning, match=f"changes {next(iter(change))}, so the best score"):
        scores = validations(model, run, top, stopping, ckpt_path="run/last.ckpt")
    assert run.best_return == top.best_model_score == stopping.best_score == max(scores) < 0
    assert (model.metrics.best_score < 0) == ("eval_env_kwargs" not in change)
    assert lit_drl.load("run/best.ckpt").timesteps > 48
    assert len(before) > 2
    assert tops.exists()
    for path, content in before.items():
        assert Path("run/until-48", path.relative_to("run")).read_bytes() == content
    assert fit(agent("DQN", total_timesteps=64), "run/until-48/last.ckpt").timesteps == 64


@pytest.mark.filterwarnings("error:.*score")
def test_a_resume_on_the_same_env_keeps_the_best_score():
    validations(agent(env_kwargs={"fee": 1}), first := RunFolder("run"))
    model = agent(total_timesteps=64, eval_episodes=0, gamma=0.5)
    fit(model, "run/last.ckpt", callbacks=[second := RunFolder()], enable_checkpointing=True)
    assert second.best_return == first.best_return
    assert not list(Path("run").glob("until-*"))


def test_a_second_fit_on_another_eval_env_forgets_the_best_score():
    validations(model := agent(), run := RunFolder("run"))
    model.total_timesteps, model.eval_env_kwargs = 64, {"fee": 50}
    with pytest.warns(UserWarning, match="Their files are in run.until-48"):
        assert validations(model, run) == [run.best_return]
