"""The units of an env's rewards and observations do not decide what is learnt."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn

import lit_drl
from lit_drl.envs.checks.faults import EnvWarning
from lit_drl.networks.normalization import RewardScale, Standardizer
from tests.helpers import (
    CONTINUOUS,
    DEEP,
    GRU,
    OFFLINE,
    SaveAt,
    assert_same_weights,
    fit,
    small,
    weights_of,
)
from tests.tiny_envs import AnySpaces, BitFlip, Reach
from tests.untidy_envs import Dial

SIZES = st.floats(-6, 6).map(lambda power: 10**power)
STATES = [[0.5, -0.25], [-0.9, 0.1], [0.1, 0.8]]


def alone(tensor):
    return tensor


class Encoder(nn.Linear):
    def forward(self, parts):
        return super().forward(torch.cat([parts["picture"].mean((2, 3)), parts["vector"]], 1))


def trained(name, units, **arguments):
    """With its defaults, but plain gradient steps, which do not blow rounding up as Adam's do."""
    torch.manual_seed(0)
    if arguments.pop("own_encoder", False):
        arguments["encoder"] = Encoder(5, 8)
    units = units | {"box": name in CONTINUOUS}
    short = {"total_timesteps": 32 if name in CONTINUOUS else 192, "eval_episodes": 0}
    short |= {"rollout_length": 8} if name in ("NPG", "TRPO", "PPO") else {}
    short |= {"damping": 10.0} if name in ("NPG", "TRPO") else {}
    cls, first = getattr(lit_drl, name), Dial
    if name in OFFLINE:
        first = lit_drl.record("random", Dial, env_kwargs=units | {"box": name != "CQL"})
        short = {"total_updates": 16, "hidden_sizes": [16]}
    else:
        short["env_kwargs"] = units
    model = cls(first, seed=0, optimizer="sgd", **short | arguments)
    before = weights_of(model)
    return fit(model), weights_of(model) - before


def value_of(model, observation):
    if hasattr(model, "q_values"):
        return model.q_values(observation).mean()
    return (
        model.q_value(observation, [0.3]) if hasattr(model, "q_value") else model.value(observation)
    )


def assert_learnt_alike(name, reward, scales, shifts, image=None, **arguments):
    # A shift is in deviations: float32 cannot tell apart values that are much closer than that.
    units = {
        "reward": reward,
        "scale": scales,
        "shift": np.multiply(scales, shifts),
        "image": image,
    }
    tidy, expected = trained(name, {"image": image}, **arguments)
    untidy, change = trained(name, units, **arguments)
    assert (change - expected).norm() < 0.02 * expected.norm()
    for state in STATES if name not in ("REINFORCE", "BC") and not tidy.memory_width else ():
        found = value_of(untidy, Dial(**units).show(state)).item() / reward
        assert found == pytest.approx(
            value_of(tidy, Dial(image=image).show(state)).item(), rel=0.02, abs=0.01
        )


@pytest.mark.parametrize("name", DEEP + OFFLINE)
@settings(max_examples=3, phases=[Phase.generate])  # shrinking would take hundreds of fits
@given(reward=SIZES, scales=st.tuples(SIZES, SIZES, SIZES), shift=st.floats(-100, 100))
@pytest.mark.wide(one_in=4)
def test_every_module_learns_alike_in_any_units(name, reward, scales, shift):
    assert_learnt_alike(name, reward, scales, [shift, -shift, shift])


@pytest.mark.parametrize("reward", [1e-6, 1e6])
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *((name, {"image": (9, 9, 2)}) for name in ("DQN", "A2C", "TD3")),
        *((name, {"image": (9, 9, 2), "own_encoder": True}) for name in ("QRDQN", "PPO", "SAC")),
        ("PPO", GRU),
    ],
)
@pytest.mark.wide(one_in=4)
def test_so_do_images_own_encoders_and_memories(name, arguments, reward):
    assert_learnt_alike(name, reward, [1 / reward, reward, 1], [30, -7, 0], **arguments)


@pytest.mark.parametrize("name", ["DQN", "QRDQN", "C51"])
def test_values_and_distributions_are_in_the_envs_units(name):
    arguments = {"env_kwargs": {"reward": 1e5}, "gamma": 0.0, "total_timesteps": 2000}
    model = fit(getattr(lit_drl, name)(Dial, **arguments, eval_episodes=0, seed=0))
    observation = Dial().show([0.5, 0.0])
    assert model.q_values(observation).tolist() == pytest.approx([-5e4, 5e4], abs=1.5e4)
    assert abs(model.trainer.callback_metrics["q/mean"]) > 1e3
    if name != "DQN":
        values, probabilities = model.return_distribution(observation)
        torch.testing.assert_close((values * probabilities).sum(1), model.q_values(observation))


class LateReward(Dial):
    """Random play, which has another seed, is not paid at all."""

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, self.reward * (LateReward.pays and self.steps == 3), *rest


@pytest.mark.parametrize("reward", [1e-6, 1e6])
def test_a_support_that_met_no_reward_takes_its_scale_from_the_first(reward):
    def make():
        LateReward.pays = False
        model = small("C51", LateReward, env_kwargs={"reward": reward}, v_min=None, v_max=None)
        LateReward.pays = True
        return model

    model = fit(make(), callbacks=[SaveAt(128)])
    assert (model.v_min, model.support[-1].item()) == pytest.approx((-10 * reward, 10 * reward))
    assert lit_drl.load("middle.ckpt").v_max == model.v_max
    assert_same_weights(model, fit(make(), "middle.ckpt"))


def test_no_clip_erases_the_difference_between_two_rare_rewards():
    scale, rewards = RewardScale(is_centred=True), torch.zeros(100_000)
    rewards[:2] = torch.tensor([70.0, 100.0])
    scale.update(rewards, alone)
    assert scale.scale(rewards[:2]).tolist() == pytest.approx([7, 10])


@given(constant=st.floats(-1e6, 1e6, width=32), size=st.integers(1, 999))
def test_a_feature_that_never_varied_is_not_amplified(constant, size):
    standardize = Standardizer((2,))
    for _ in range(3):
        standardize.update(
            torch.stack([torch.full((size,), constant), torch.randn(size)], 1), alone
        )
    assert standardize(torch.tensor([[constant + 1e-3, 0], [2 * constant, 0]]))[:, 0].tolist() == [
        0,
        0,
    ]


def test_a_float64_feature_that_float32_cannot_tell_apart_is_named():
    clock = {"shift": [0, 1.7e9, 0], "scale": [1, 60, 1]}
    with pytest.warns(EnvWarning, match=r"observation at \[1\] varies by 1\d\d around 16999999"):
        fit(small("A2C", Dial, env_kwargs=clock))
    with warnings.catch_warnings(action="error", category=EnvWarning):
        fit(small("A2C", Dial, env_kwargs={"shift": [300, 1.7e9, 1e12], "scale": [1, 1e5, 1]}))


def test_a_users_encoder_gets_integers_as_they_are():
    class Lookup(nn.Embedding):
        def forward(self, codes):
            seen.update(codes.flatten().tolist())
            return super().forward(codes.long()).flatten(1)

    seen, space = set(), gym.spaces.Box(0, 3, (2,), np.int64)
    env = {"observation_space": space, "action_space": gym.spaces.Discrete(2)}
    fit(small("A2C", AnySpaces, env_kwargs=env, encoder=Lookup(4, 2)))
    assert seen == {0, 1, 2, 3}


@pytest.mark.parametrize("name", ["DQN", "PPO", "SAC"])
def test_frozen_statistics_stay_while_the_weights_learn(name):
    model = fit(small(name))
    buffers, weights = {k: x.clone() for k, x in model.named_buffers()}, weights_of(model)
    model.freeze_statistics, model.total_timesteps = True, 512
    fit(model)
    assert not torch.equal(weights, weights_of(model))
    for key, buffer in model.named_buffers():
        assert key.startswith("target") or torch.equal(buffer, buffers[key])
    with pytest.warns(UserWarning, match="no statistics yet"):
        fit(small(name, freeze_statistics=True, total_timesteps=16))


class FixedGoal(Reach):
    def reset(self, *, seed=None, options=None):
        observation, info = super().reset(seed=seed)
        self.goal = observation["desired_goal"] = np.full_like(observation["desired_goal"], 0.5)
        return observation, info


def test_relabelled_goals_keep_their_meaning_though_the_real_goal_never_varies():
    model = fit(small("SAC", FixedGoal, hindsight=True))
    observation, _ = FixedGoal().reset(seed=0)
    place = np.full_like(observation["desired_goal"], -0.25)
    goals = {"achieved_goal": place, "desired_goal": place}
    seen = model.critics.inputs(model.encode(observation | goals))
    assert torch.equal(seen["achieved_goal"], seen["desired_goal"])
    assert 0 < seen["desired_goal"].abs().min() < 5


@pytest.mark.parametrize("name", ["DQN", "Rainbow"])
def test_hindsight_takes_one_step_returns_by_default(name):
    cls = getattr(lit_drl, name)
    assert (cls(BitFlip, hindsight=True).n_step, cls(BitFlip).n_step) == (1, 5)
