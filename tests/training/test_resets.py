"""Periodic resets, and the schedules of n_step and gamma that start again with them."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn

import lit_drl
from lit_drl.errors import ConfigError
from tests.helpers import Batches, SaveAt, assert_same_weights, fit, small, weights_of
from tests.training.test_compile import graphs, whole_updates  # noqa: F401

N_STEP = {"start": 5, "end": 1, "timesteps": 32}
GAMMA = {"start": 0.5, "end": 0.9, "timesteps": 32}
ANNEALED = {"n_step": N_STEP, "gamma": GAMMA, "reset_interval": 64}


class Wage(gym.Env):
    """Pays 1 at each step, for ever."""

    observation_space = gym.spaces.Box(0, 255, (8, 8, 1), np.uint8)

    def __init__(self, continuous=False):
        self.action_space = gym.spaces.Box(-1, 1) if continuous else gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.integers(256, size=(8, 8, 1), dtype=np.uint8), {}

    def step(self, action):
        return self.reset()[0], 1.0, False, False, {}


def only(values):
    torch.testing.assert_close(values.min(), values.max())
    return values[0].item()


def horizons(model):
    """By the timestep at which it was drawn, each batch's one reward and one discount."""
    fit(model, callbacks=[batches := Batches()])
    step = model.num_envs * model.rollout_length
    return {
        index * step: (only(batch["reward"]), only(batch["discount"]))
        for index, batch in enumerate(batches.seen)
        if len(batch)
    }


def expected(n_step, gamma):
    return pytest.approx(((1 - gamma**n_step) / (1 - gamma), gamma**n_step), rel=1e-5)


@pytest.mark.parametrize("name", ["DQN", "SAC"])
def test_returns_follow_both_schedules(name):
    env = partial(Wage, continuous=name == "SAC")
    seen = horizons(small(name, env, n_step=N_STEP, gamma=GAMMA, total_timesteps=48))
    assert seen[16] == expected(3, 0.7)
    assert seen[24] == expected(2, 0.8)
    assert seen[32] == seen[40] == expected(1, 0.9)


@pytest.mark.parametrize("span", [{"timesteps": 32}, {"fraction": 0.5}])
def test_schedules_start_again_at_each_reset_and_no_reset_comes_too_late_to_recover(span):
    schedules = {
        "n_step": {"start": 5, "end": 1} | span,
        "gamma": {"start": 0.5, "end": 0.9} | span,
    }
    model = small(
        "DQN", Wage, reset_interval=64, total_timesteps=224, prioritized=True, **schedules
    )
    seen = horizons(model)
    assert seen[64] == seen[128] == expected(5, 0.5)
    assert seen[80] == seen[144] == expected(3, 0.7)
    assert seen[120] == seen[192] == seen[216] == expected(1, 0.9)
    assert model.trainer.callback_metrics["train/gamma"] == pytest.approx(0.9)


def test_demonstrations_follow_the_schedules():
    log = lit_drl.record("random", Wage, 1, max_steps=2000)
    arguments = {"n_step": N_STEP, "gamma": GAMMA, "demonstrations": log, "total_timesteps": 32}
    assert horizons(small("DQN", Wage, **arguments))[16] == expected(3, 0.7)


def test_the_value_is_that_of_the_last_gamma():
    quick = {"lr": {"start": 0.03, "end": 0}, "target_update_interval": 1, "updates_per_rollout": 8}
    gamma = {"start": 0.1, "end": 0.75, "fraction": 0.2}
    model = fit(small("DQN", Wage, gamma=gamma, n_step=N_STEP, total_timesteps=512, **quick))
    assert model.q_values(Wage().reset(seed=0)[0]).tolist() == pytest.approx([4, 4], abs=0.1)


def test_a_number_stays_a_number_and_a_support_covers_the_highest_gamma():
    model = small("DQN", gamma=0.5, n_step=2)
    assert (model.gamma, model.n_step) == (0.5, 2)
    assert lit_drl.C51(Wage, gamma=GAMMA).v_max == 10


def around_a_reset(model):
    """The state just before the reset at timestep 64, and just after."""
    states = {}

    def keep(label, timesteps, trainer, module, *_):
        if module.timesteps == timesteps:
            states[label] = {name: x.clone() for name, x in module.state_dict().items()}
            known = trainer.optimizers[0].state
            states[f"optimised {label}"] = {k for k, w in module.named_parameters() if w in known}

    hooks = LambdaCallback(
        on_train_batch_end=partial(keep, "before", 64),
        on_train_batch_start=partial(keep, "after", 64),
    )
    fit(model, callbacks=[hooks])
    return states


def test_a_reset_renews_the_head_and_pulls_the_encoder_towards_new_weights():
    make = partial(small, "TwinDQN", Wage, reset_interval=64, total_timesteps=128)
    renewed, shrunk = (around_a_reset(make(reset_shrink=kept)) for kept in (0, 0.75))
    trained = shrunk["optimised before"]
    encoder = {name for name in trained if ".body.0." in name}
    assert (len(trained), len(encoder)) == (12, 4)
    for name in trained:
        old, new, kept = shrunk["before"][name], renewed["after"][name], 0.75 * (name in encoder)
        assert not torch.isclose(old, new, atol=0).any()
        torch.testing.assert_close(shrunk["after"][name], kept * old + (1 - kept) * new)
        target = name.replace("twin", "twin_target").replace("network", "target")
        assert torch.equal(shrunk["after"][target], shrunk["after"][name])
    heads = (shrunk["after"][f"{each}.head.actions.weight"] for each in ("network", "twin"))
    assert not torch.equal(*heads)
    assert (shrunk["optimised after"], renewed["optimised after"]) == (encoder, set())


def test_a_reset_leaves_an_own_encoder_a_frozen_layer_and_an_added_one():
    model = small("DQN", encoder=nn.Linear(4, 5), reset_interval=64, total_timesteps=128)
    model.network.body[1].requires_grad_(False)
    model.network.body.append(nn.PReLU())
    with pytest.warns(UserWarning, match=r"Resets leave body\.\d\.weight as it is"):
        states = around_a_reset(model)
    before, after = states["before"], states["after"]
    changed = {x for x in before if x.startswith("network") and not before[x].equal(after[x])}
    assert changed == {"network.head.actions.weight", "network.head.actions.bias"}


@pytest.mark.parametrize("saved_at", [64, 72])
def test_a_resume_makes_the_same_resets(saved_at):
    make = partial(small, "Rainbow", total_timesteps=192, **ANNEALED)
    whole = fit(make(), callbacks=[SaveAt(saved_at)])
    assert_same_weights(whole, fit(make(), "middle.ckpt"))
    assert lit_drl.load("middle.ckpt").hparams["gamma"] == GAMMA


@pytest.mark.filterwarnings("error:compile=True")
def test_a_compiled_update_goes_on_after_resets(graphs, whole_updates):  # noqa: F811
    compiled, eager = (fit(small("DQN", compile=flag, **ANNEALED)) for flag in (True, False))
    torch.testing.assert_close(*(weights_of(x) for x in (compiled, eager)), atol=2e-4, rtol=0)
    assert (len(graphs), len(whole_updates)) == (1, compiled.updates - 4)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("DQN", {"n_step": {"start": 3, "end": 0}}, r"n_step\.end must be .*1"),
        ("DQN", {"n_step": {"start": 1, "end": 99}}, "n_step .* exceeds buffer_size"),
        ("DQN", {"gamma": {"start": 0.9, "end": 1.1}}, r"gamma\.end"),
        ("DQN", {"reset_interval": 8}, "reset_interval .* counts timesteps"),
        ("DQN", {"reset_shrink": 0.8}, "no effect without a reset_interval"),
        ("PPO", {"gamma": GAMMA}, "gamma must be a finite number"),
    ],
)
def test_bad_arguments_are_named(name, arguments, message):
    with pytest.raises(ConfigError, match=message):
        small(name, **arguments)


def test_a_function_is_no_schedule_of_gamma():
    with pytest.raises(ConfigError, match="gamma takes a number, or a schedule with a start"):
        small("DQN", gamma=GAMMA).gamma = lambda timestep: 0.9
