"""What `reset` and `step` return is converted, or refused with what to change."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, Text, Tuple

from lit_drl.envs.checks.faults import EnvWarning
from lit_drl.envs.factory import describe
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError, LitDRLError, TrainingError
from tests.envs.playing import opened, play, seen
from tests.tiny_envs import Masked, MaskedByMethod, MaskedInObservation, TenSteps

CONTAINERS = {
    "array": lambda x: np.array([x]),
    "array without axes": np.array,
    "list": lambda x: [x],
    "tensor": lambda x: torch.tensor([[x]]),
    "tensor with a gradient": lambda x: torch.tensor(float(x), requires_grad=True),
    "integer": int,
    "NumPy integer": np.int8,
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_rewards_and_flags_in_any_container_and_no_info(container):
    env = partial(TenSteps, reward=lambda env: container(env.t), flag=container, info=None)
    with opened(env) as simulator:
        steps = play(simulator, 10)
    assert [step.reward.tolist() for step in steps] == [[t, t] for t in range(1, 11)]
    assert [step.terminated.tolist() for step in steps] == [[False] * 2] * 9 + [[True] * 2]
    assert [episode[:2] for episode in simulator.finished] == [(55, 10)] * 2


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"reward": np.ones(2)}, r"reward is \[1.0, 1.0\] in env 0. Make it one number"),
        ({"reward": None}, "reward is None in env 0"),
        ({"reward": "1"}, "reward is '1' in env 0"),
        ({"flag": lambda _: 0.5}, "terminated is 0.5 in env 0. Make it True or False"),
        ({"flag": lambda _: None}, "terminated is None in env 0"),
        ({"info": lambda env: "over" if env.t else {}}, "info is 'over' in env 0. Return a dict"),
    ],
)
def test_what_cannot_be_converted_is_named(parts, message):
    with (
        opened(partial(TenSteps, **parts)) as simulator,
        pytest.raises(TrainingError, match=f"TenSteps: .*{message}"),
    ):
        play(simulator, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("space", "given", "encoded"),
    [
        (Box(0, 100, (1,)), 38.0, [38]),
        (Box(0, 100, ()), [38], 38),
        (Box(0, 100, (2,)), torch.tensor([1.0, 2.0], requires_grad=True), [1, 2]),
        (Box(0, 100, (2,)), torch.tensor([1.0, 2.0]), [1, 2]),
        (Box(0, 100, (2,), np.uint8), [3.0, 100.0], [3, 100]),
        (Box(0, 9, (2,), np.int64), [0.5, 2], [0.5, 2]),
        (Discrete(3, start=2), np.array([3.0]), 1),
    ],
)
def test_an_observation_in_another_form_keeps_its_value(space, given, encoded):
    with opened(partial(TenSteps, space, observation=given)) as simulator:
        assert simulator.observation.tolist() == [encoded] * 2
        assert seen(play(simulator, 1)).tolist() == [[encoded] * 2]


BYTES, NESTED = Box(0, 255, (2,), np.uint8), Dict(a=Dict(x=Box(-1, 1, (3,))), b=Discrete(2))
MISMATCHES = [
    (Box(-1, 1, (3,)), np.zeros(4), r"has shape \(4,\) in env 0, not \(3,\).*Box\(-1.0, 1.0, \(3"),
    (Box(-1, 1, (3,)), 0.0, r"has shape \(\) in env 0, not \(3,\)"),
    (Box(-1, 1, (3,)), None, r"has shape \(\) in env 0"),
    (Box(-1, 1, (3,)), {"x": 1}, r"is {'x': 1} in env 0.*declares Box"),
    (BYTES, [1, 0.5], r"holds 0.5 \(float64\) in env 0, which uint8 cannot hold.*Box\(0, 255"),
    (BYTES, np.array([256, 0]), r"holds 256 \(int64\) in env 0"),
    (BYTES, [-1, 0], "holds -1 "),
    (Discrete(3), 1.5, r"holds 1.5 .*declares Discrete\(3\)"),
    (Discrete(3), 3, r"outside its space in env 0: 3.*Discrete\(3\)"),
    (Discrete(3), -1, "outside its space in env 0: -1"),
    (NESTED, {"A": 0, "b": 0}, r"no part 'a.x' in env 0: it has the keys \['A', 'b'\]"),
    (NESTED, {"a": {"x": [0, 0]}, "b": 0}, r"observation a.x has shape \(2,\) in env 0, not \(3"),
]


@pytest.mark.filterwarnings("ignore::lit_drl.envs.checks.faults.EnvWarning")
@pytest.mark.parametrize("after", [0, 4], ids=["at reset", "later"])
@pytest.mark.parametrize(("space", "given", "message"), MISMATCHES)
def test_an_observation_that_does_not_fit_is_named(space, given, message, after):
    fitting = space.sample()
    env = partial(TenSteps, space, observation=lambda env: given if env.t >= after else fitting)
    with pytest.raises(LitDRLError, match=f"TenSteps: .*{message}"), opened(env) as simulator:
        play(simulator, 4)


def test_a_worker_checks_before_shared_memory_could_cast():
    env = partial(TenSteps, BYTES, observation=lambda env: [200, env.t / 2])
    with (
        warnings.catch_warnings(action="ignore"),
        opened(env, subprocesses=True) as simulator,
        pytest.raises(TrainingError, match=r"holds 0\.5"),
    ):
        play(simulator, 1)


@pytest.mark.parametrize(
    ("space", "given", "message"),
    [
        (Box(-1, 1, (1,)), lambda env: [env.t / 4], r"1.25 at \[0\] in env 0.*declares -1 to 1"),
        (Dict(x=MultiBinary(1)), lambda env: {"x": [env.t]}, "observation x holds 2 .*0 to 1"),
        (Dict(x=Discrete(1)), {"x": 0, "goal": 1}, "has 'goal', which its space does not"),
        (Tuple([Discrete(1)]), (0, 1), "has '1', which its space does not"),
    ],
)
def test_what_is_out_of_bounds_or_undeclared_gets_one_warning(space, given, message):
    env = partial(TenSteps, space, observation=given)
    with (
        pytest.warns(EnvWarning, match=f"TenSteps: .*{message}") as caught,
        opened(env) as simulator,
    ):
        play(simulator, 25)
    assert len({str(warning.message) for warning in caught}) == 1


@pytest.mark.filterwarnings("error::lit_drl.envs.checks.faults.EnvWarning")
def test_gymnasiums_own_envs_may_leave_their_bounds_unless_a_wrapper_changes_observations():
    with opened("MountainCar-v0") as simulator:
        simulator.set_attr("max_speed", 9)
        simulator.set_attr("force", 1)
        assert np.abs(seen(play(simulator, 5))[..., 1]).max() > 0.07
    shift = partial(gym.wrappers.TransformObservation, func=np.exp, observation_space=None)
    with (
        pytest.warns(EnvWarning, match="Widen the space"),
        opened("MountainCar-v0", wrappers=[shift]) as simulator,
    ):
        play(simulator, 1)


def test_a_space_that_nothing_takes_is_named_by_its_key():
    with pytest.raises(ConfigError, match=r"under the key 'mission'.*FilterObservation"):
        describe(EnvSource(partial(TenSteps, Dict(mission=Text(5)))))


class NoSeed(TenSteps):
    def reset(self):
        return super().reset()


class BareReset(TenSteps):
    observation_space = Box(-1, 1, (2,))

    def reset(self, **kwargs):
        return np.zeros(2, np.float32)


class FourValues(TenSteps):
    def step(self, action):
        return np.zeros(3, np.float32), 1.0, False, {}


class NoSpace(gym.Env):
    action_space = Discrete(2)


class NotAnEnv:
    reset = step = None


@pytest.mark.parametrize("wrappers", [[], [partial(gym.wrappers.TimeLimit, max_episode_steps=5)]])
@pytest.mark.parametrize(
    ("env", "change"),
    [
        (NoSeed, r"def reset\(self, \*, seed=None, options=None\)"),
        (BareReset, "return observation, {}"),
        (FourValues, "return observation, reward, terminated, truncated, info"),
        (NoSpace, "Set self.observation_space"),
        (NotAnEnv, "import gymnasium as gym"),
    ],
)
def test_an_env_of_the_old_gym_gets_the_change_to_make(env, change, wrappers):
    with pytest.raises(LitDRLError, match=change), opened(env, wrappers=wrappers) as simulator:
        play(simulator, 1)


@pytest.mark.parametrize("subprocesses", [False, True])
@pytest.mark.parametrize(
    ("env", "kept_in"),
    [(Masked, "info"), (MaskedByMethod, "method"), (MaskedInObservation, "observation")],
)
def test_a_mask_is_found_wherever_it_is_kept(env, kept_in, subprocesses):
    wrappers = ["RecordEpisodeStatistics", "OrderEnforcing"]
    with opened(env, wrappers=wrappers, subprocesses=subprocesses) as simulator:
        assert simulator.spaces.mask_source == kept_in
        for seed in range(7):
            assert np.array_equal(simulator.action_mask, simulator.get_attr("mask"))
            play(simulator, 1, seed)


@pytest.mark.parametrize(
    ("mask", "message"),
    [([0, 2], "has 2 entries, but there are 3"), ([0, -np.inf, 0], "Give 1 or True for each")],
)
def test_a_mask_of_indices_or_of_logits_is_refused(mask, message):
    with pytest.raises(TrainingError, match=message):
        opened(partial(TenSteps, info={"action_mask": mask}))


@pytest.mark.parametrize(
    ("wrapper", "argument"),
    [("NormalizeObservation", "normalize_observations"), ("NormalizeReward", "normalize_rewards")],
)
def test_a_normalising_wrapper_is_refused_wherever_it_is(wrapper, argument):
    def wrapped():
        return gym.wrappers.OrderEnforcing(getattr(gym.wrappers, wrapper)(TenSteps()))

    for source in (
        EnvSource(TenSteps, wrappers=[wrapper]),
        EnvSource(wrapped),
        EnvSource(wrapped()),
        EnvSource(lambda: gym.make_vec("CartPole-v1", 2), wrappers=[wrapper]),
        EnvSource(lambda: gym.vector.SyncVectorEnv([wrapped])),
        EnvSource(lambda: gym.vector.AsyncVectorEnv([wrapped])),
    ):
        with pytest.raises(ConfigError, match=f"{wrapper} .*set {argument}=True"):
            describe(source)


def test_frozen_statistics_are_a_fixed_function_and_are_let_through():
    env = gym.wrappers.NormalizeObservation(TenSteps())
    env.obs_rms.mean[:], env.update_running_mean = 2, False
    with opened(env) as simulator:
        np.testing.assert_allclose(seen(play(simulator, 3)), -2)
