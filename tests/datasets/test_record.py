"""Recording episodes, and what `lit-drl check` says of a dataset."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete

import lit_drl
from lit_drl.cli import datasets as cli
from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.datasets.opening import open_dataset
from lit_drl.datasets.suspicions import suspicions
from lit_drl.errors import ConfigError
from lit_drl.evaluation.record import record
from lit_drl.examples import thermostat
from tests.datasets.logs import contents, read
from tests.helpers import fit, small
from tests.tiny_envs import AnySpaces, Masked, MaskedByMethod, MaskedInObservation

pytestmark = pytest.mark.filterwarnings("error::lit_drl.datasets.messages.DatasetWarning")


class Walk(gym.Env):
    """Moves by its action, in one reused array, and terminates at 6."""

    observation_space, action_space = Box(0, 99, (1,)), Discrete(3, start=1)

    def reset(self, *, seed=None, options=None):
        self.position = np.zeros(1, np.float32)
        return self.position, {}

    def step(self, action):
        self.position += action
        return self.position, 10.0 * action, bool(self.position >= 6), False, {}


def vector_of(mode):
    return lambda: gym.vector.SyncVectorEnv([Walk] * 2, autoreset_mode=mode)


@pytest.mark.parametrize("env", [Walk, vector_of("NextStep"), vector_of("SameStep")])
def test_true_final_observations_are_kept(env):
    assert contents(record(lambda observation: 3, env, episodes=3)) == {
        "observations": [[0], [3]] * 3,
        "next_observations": [[3], [6]] * 3,
        "actions": [2] * 6,
        "masks": None,
        "next_masks": None,
        "rewards": [30] * 6,
        "episode_starts": [0, 2, 4, 6],
        "terminated": [True] * 3,
        "has_final_observation": [True] * 3,
    }
    cut = contents(record(lambda observation: 1, env, episodes=3, max_steps=2))
    assert (cut["next_observations"], cut["terminated"]) == ([[1], [2]] * 3, [False] * 3)


@pytest.mark.parametrize("deterministic", [True, False])
def test_a_module_plays_the_episodes_of_evaluate(deterministic):
    model = lit_drl.PPO("CartPole-v1", seed=0)
    dataset = record(model, episodes=13, seed=3, deterministic=deterministic)
    assert (
        dataset.returns.tolist()
        == lit_drl.evaluate(model, 13, 3, deterministic=deterministic).returns
    )
    assert dataset.observation_space == gym.make("CartPole-v1").observation_space
    index = np.arange(len(dataset))
    is_greedy = model.act(dataset.observations_at(index)) == dataset.actions_at(index)
    assert is_greedy.all() == deterministic


@pytest.mark.parametrize("env", [Masked, MaskedByMethod, MaskedInObservation])
def test_random_play_obeys_masks_and_keeps_them(env):
    dataset = open_dataset(record("random", env, episodes=4).save("masked"))
    index = np.arange(12)
    masks, following = dataset.masks_at(index), dataset.next_masks_at(index)
    assert masks.sum(1).tolist() == [2] * 12
    assert masks[index, dataset.actions_at(index)].all()
    np.testing.assert_array_equal(following[index % 3 < 2], masks[index % 3 > 0])
    assert following[2::3].all()
    assert dataset.spaces.mask_source == small("DQN", env).spaces.mask_source


def test_nested_observations_keep_the_envs_own_values():
    space = Dict(code=MultiDiscrete([3, 4], start=[5, -2]), x=Box(-1, 1, (2,)))
    seen = []

    def policy(observation):
        seen.append(observation["code"].tolist())
        return [7.0]

    dataset = record(policy, lambda: AnySpaces(space, Box(0, 4, (1,))), episodes=2)
    assert dataset.steps.observations["code",].tolist() == seen
    assert dataset.decoded_actions().tolist() == [[4]] * 8  # clipped, as the env got them


def test_the_command_records_a_function(capsys):
    flags = ["lit_drl.examples.thermostat:continuous_rule", "rule", "--episodes", "2"]
    flags += ["--env", "lit_drl.examples:Thermostat-v0", "--env_kwargs", "{continuous: true}"]
    cli.record(flags)
    assert "Wrote rule: 2 episodes, 240 steps" in capsys.readouterr().out
    expected = lit_drl.evaluate(thermostat.continuous_rule, 2, env=thermostat.Thermostat(True))
    np.testing.assert_allclose(open_dataset("rule").returns, expected.returns, rtol=1e-6)
    with pytest.raises(ConfigError, match="exists already"):
        cli.record(flags)
    with pytest.raises(ConfigError, match="needs an env"):
        cli.record(["random", "other"])


def test_the_command_records_a_checkpoint():
    model = small("PPO", "CartPole-v1")
    fit(model).trainer.save_checkpoint("model.ckpt")
    cli.record(["model.ckpt", "played", "--episodes", "2", "--seed", "4", "--explore"])
    expected = record(model, episodes=2, seed=4, deterministic=False)
    assert open_dataset("played").fingerprint == expected.fingerprint


def test_check_shows_episodes_returns_and_actions(capsys):
    cli.check_dataset(read())
    out = " ".join(capsys.readouterr().out.split())
    assert "Episodes 3, with 9 steps. Lengths: 2 to 4" in out
    assert "Endings 2 terminated, 1 cut off" in out
    assert "Returns -5.25 to 6.75, mean 0.8333, median 1" in out
    assert "[1] 'load': 900.75 to 2000" in out
    assert "'heater': 0 in 55.6%, 1 in 44.4%" in out
    assert out.endswith("Suspicious nothing")


RNG = np.random.default_rng(0)
STATES, FORCES = RNG.normal(size=(600, 2)), RNG.normal(size=600)
COSTS, ENDS = -(STATES[:, 0] ** 2) - FORCES**2, np.arange(600) % 20 == 19


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, None),
        ({"rewards": np.roll(COSTS, 1)}, "The step before predicts a reward"),
        ({"rewards": np.roll(COSTS * ~ENDS, 1)}, "first reward is 0"),
        ({"rewards": 0 * COSTS}, "Every reward is 0"),
        ({"terminations": ENDS}, "30 episodes terminate after exactly 20 steps"),
        ({"truncations": None}, "All steps are one episode"),
        ({"actions": np.c_[FORCES, np.full(600, 0.5)]}, "Action [1] is always 0.5"),
        ({"actions": FORCES > 0, "action_space": Discrete(3)}, "The action is never 2"),
        ({"observations": np.c_[STATES, FORCES]}, "Feature [2] of the observation always equals"),
    ],
)
def test_what_is_suspicious(changes, expected):
    arrays = {"observations": STATES, "actions": FORCES, "rewards": COSTS, "truncations": ENDS}
    found = list(suspicions(OfflineDataset.from_arrays(**arrays | changes)))
    assert [expected in each for each in found] == ([True] if expected else [])
