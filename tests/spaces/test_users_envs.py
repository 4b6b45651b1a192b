"""Any env that a user brings, for every deep algorithm."""

from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple
from torch import nn

import lit_drl
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.networks.inputs import Inputs
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.observations import ObservationLayout
from tests.helpers import (
    CONTINUOUS,
    DEEP,
    DISCRETE,
    POLICY_GRADIENT,
    VALUE_BASED,
    Batches,
    fit,
    small,
)
from tests.tiny_envs import AnySpaces, Faulty, Masked

IMAGE = Box(0, 255, (9, 11, 3), np.uint8)
NESTED = Dict(
    a=Dict(flag=MultiBinary(3), image=IMAGE),
    b=Tuple([Discrete(3, start=-1), Box(-1, 1, (2,), np.float64)]),
)
OBSERVATIONS = {
    "float64, unbounded": Box(-np.inf, np.inf, (3,), np.float64),
    "scalar": Box(0, 1, ()),
    "integer matrix": Box(-5, 5, (2, 3), np.int32),
    "channel-first": Box(0, 255, (3, 40, 50), np.uint8),
    "channel-last, small": IMAGE,
    "tiny image": Box(0, 255, (3, 3, 1), np.uint8),
    "float image": Box(0, 1, (2, 12, 12)),
    "stack of colour images": Box(0, 255, (2, 10, 10, 3), np.uint8),
    "discrete": Discrete(5, start=-2),
    "multi-discrete": MultiDiscrete([[2, 3], [4, 2]], start=[[1, 0], [-1, 5]]),
    "multi-binary": MultiBinary([2, 2]),
    "nested": NESTED,
}
ACTIONS = {
    "far from zero": Box(np.float32([100, -0.001]), np.float32([100.1, 0.001])),
    "half-bounded": Box(
        np.array([5, -np.inf, -np.inf]), np.array([np.inf, -7, np.inf]), dtype=np.float64
    ),
    "integer matrix": Box(-3, 3, (2, 2), np.int64),
    "scalar": Box(-1, 1, ()),
    "multi-discrete": MultiDiscrete([2, 3], start=[4, -1]),
    "multi-binary": MultiBinary([2, 2]),
}


def train_save_load_and_act(name, observations, actions, **arguments):
    env = partial(AnySpaces, observations, actions)
    model = fit(small(name, env, total_timesteps=32, eval_episodes=1, **arguments))
    model.trainer.save_checkpoint("model.ckpt")
    loaded, observation = lit_drl.load("model.ckpt"), observations.sample()
    assert model.updates > 0
    assert actions.contains(loaded.act(observation, deterministic=False))
    assert np.array_equal(loaded.act(observation), model.act(observation))


@pytest.mark.parametrize("name", [*DEEP, "IQL"])
@pytest.mark.parametrize("kind", OBSERVATIONS)
@pytest.mark.wide(one_in=5)
def test_observation_spaces(name, kind):
    actions = Box(7, 9, (2,)) if name in CONTINUOUS else Discrete(3, start=7)
    train_save_load_and_act(name, OBSERVATIONS[kind], actions)


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("kind", ["far from zero", "integer matrix", "scalar"])
def test_any_finite_bounds(name, kind):
    train_save_load_and_act(name, Box(0, 1, (2,)), ACTIONS[kind])


@pytest.mark.parametrize("name", [*POLICY_GRADIENT, "BC", "IQL"])
@pytest.mark.parametrize("kind", ACTIONS)
@pytest.mark.wide(one_in=4)
def test_action_spaces(name, kind):
    train_save_load_and_act(name, Box(0, 1, (2,)), ACTIONS[kind])


@pytest.mark.parametrize("actions", [Discrete(2), Box(-1, 1, (2,)), MultiDiscrete([2, 3])], ids=str)
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("NPG", {"fisher": "kfac"}),
        ("REINFORCE", {"baseline": "optimal"}),
        ("PPO", {"normalize_observations": True, "subprocess_envs": True}),
    ],
)
@pytest.mark.wide(one_in=3)
def test_options_that_look_inside_observations(name, arguments, actions):
    train_save_load_and_act(name, NESTED, actions, **arguments)


def test_a_large_image_gets_a_network_of_modest_size():
    model = lit_drl.PPO(partial(AnySpaces, Box(0, 255, (480, 640, 3), np.uint8), Discrete(2)))
    assert sum(weight.numel() for weight in model.parameters()) < 10**7


def test_the_parts_of_a_nested_observation_arrive_whole():
    layout, image = ObservationLayout.of(NESTED), IMAGE.sample()
    observation = {
        "a": {"flag": np.int8([1, 0, 1]), "image": image},
        "b": (1, np.array([0.25, -0.5])),
    }
    parts = Inputs(layout)(torch.from_numpy(layout.encode(observation, batched=False)))
    assert parts["a.flag"].tolist() == [[1, 0, 1]]
    assert parts["b.0"].tolist() == [[0, 0, 1]]
    assert parts["b.1"].tolist() == [[0.25, -0.5]]
    torch.testing.assert_close(parts["a.image"][0], torch.tensor(image).permute(2, 0, 1) / 255)
    assert layout.nbytes == 3 + image.size + 8 + 8


def test_continuous_actions_span_the_bounds():
    layout = ActionLayout.of(Box(100, 200, (1,)))
    assert layout.decode(np.float32([[-9], [-1], [0], [0.5], [9]]))[:, 0].tolist() == [
        100,
        100,
        150,
        175,
        200,
    ]


class DiscreteMasked(Masked):
    observation_space = Discrete(1)

    def _show(self, done):
        return 0, super()._show(done)[1]


@pytest.mark.parametrize("name", DISCRETE)
@pytest.mark.wide(one_in=3)
def test_the_mask_holds_in_warm_up_exploration_and_evaluation(name):
    model = fit(
        small(name, DiscreteMasked, eval_episodes=2)
    )  # the env raises on a forbidden action
    assert lit_drl.evaluate(model, 5, deterministic=False).lengths == [3] * 5
    assert all(weight.isfinite().all() for weight in model.parameters())
    for allowed in range(4):
        mask = np.eye(4, dtype=np.int8)[allowed]
        assert {model.act(0, greedy, mask) for greedy in (True, False)} == {5 + allowed}


def test_replay_keeps_the_next_states_mask_and_rollouts_a_masked_policy():
    replayed, rollouts = Batches(), Batches()
    fit(small("DQN", Masked, n_step=2), callbacks=[replayed])
    fit(small("PPO", Masked), callbacks=[rollouts])
    batch = torch.cat(replayed.seen[-10:])
    assert torch.equal(batch["next_action_mask"].sum(1), 2 * (batch["discount"] > 0))
    assert torch.equal(rollouts.seen[0]["policy"].softmax(-1) > 0, rollouts.seen[0]["action_mask"])


def test_a_mask_for_each_dimension():
    model = small("PPO", partial(AnySpaces, Discrete(1), MultiDiscrete([2, 3])))
    assert model.act(0, False, ([0, 1], [0, 0, 1])).tolist() == [1, 2]
    with pytest.raises(ConfigError, match="allows no action"):
        model.act(0, action_mask=([0, 1], [0, 0, 0]))


def test_a_module_in_the_working_folder_with_kwargs_and_wrappers():
    Path("folder_env.py").write_text(
        "import gymnasium as gym\ngym.register('Folder-v0', 'tests.tiny_envs:Counter')\n"
    )
    wrappers = [
        "TimeAwareObservation",
        {"class_path": "gymnasium.wrappers.FrameStackObservation", "init_args": {"stack_size": 3}},
        gym.wrappers.FlattenObservation,
    ]
    model = fit(
        small(
            "PPO",
            "folder_env:Folder-v0",
            env_kwargs={"longest": 1, "max_episode_steps": 9},
            wrappers=wrappers,
        )
    )
    assert model.spaces.observation.shape == (9,)
    assert lit_drl.evaluate(model, 4).lengths == [1] * 4


def test_evaluation_of_an_endless_env_is_capped():
    assert lit_drl.evaluate(small("PPO", Faulty), 1).lengths == [10_000]
    assert lit_drl.evaluate(small("PPO", Faulty, eval_max_steps=7), 23).returns == [7] * 23


def test_reinforce_gives_up_on_an_endless_env(monkeypatch):
    monkeypatch.setattr("lit_drl.data.rollouts.LONGEST_EPISODE", 50)
    with pytest.raises(TrainingError, match=r"needs whole episodes.*PPO"):
        fit(small("REINFORCE", Faulty))


@pytest.mark.parametrize("name", ["QLearning", *VALUE_BASED])
def test_value_based_algorithms_refuse_continuous_actions(name):
    with pytest.raises(
        ConfigError,
        match=r"needs Discrete actions.*SAC, TD3, TQC or XQC, or REINFORCE, A2C, NPG, TRPO or PPO",
    ):
        small(name, "Pendulum-v1")


def test_other_pairings_that_cannot_work():
    with pytest.raises(ConfigError, match=r"discrete observations.*Use DQN"):
        small("QLearning", "CartPole-v1")
    with pytest.raises(ConfigError, match="No algorithm takes the observation space"):
        small("PPO", partial(AnySpaces, Text(3), Discrete(2)))
    with pytest.raises(ConfigError, match="Use fisher='cg'"):
        small("NPG", fisher="kfac", encoder=nn.LayerNorm(4))
