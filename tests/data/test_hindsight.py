"""Relabelled transitions against a plain record of the episodes."""

import threading
from collections import Counter
from functools import partial

import gymnasium as gym
import lightning as L
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import TransformObservation, TransformReward
from hypothesis import given
from hypothesis import strategies as st

import lit_drl
from lit_drl.data.hindsight import HindsightStorage
from lit_drl.data.storage import TransitionStorage
from lit_drl.envs.checks.faults import EnvWarning
from lit_drl.envs.step_infos import from_bytes, plain_info, to_bytes
from lit_drl.errors import ConfigError, TrainingError
from tests.helpers import CONTINUOUS, VALUE_BASED, Batches, SaveAt, assert_same_weights, fit, small
from tests.tiny_envs import BitFlip, Reach

GAMMA = 0.9


class Wander(gym.Env):
    """Walks on a line, and may crash. Each episode has a tag, and `seen` records all of them."""

    place = spaces.Discrete(41, start=-20)
    observation_space = spaces.Dict(
        observation=spaces.Box(0, np.inf, (2,)), achieved_goal=place, desired_goal=place
    )
    action_space = spaces.Discrete(2)

    def __init__(self, seen, has_compute_terminated):
        self.seen = seen
        if has_compute_terminated:
            self.compute_terminated = lambda achieved, desired, info: achieved == desired

    def compute_reward(self, achieved, desired, info):
        return -0.5 * abs(achieved - desired) - 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tag, self.goal = self.np_random.integers([10**7, -3], [16 * 10**6, 4]).tolist()
        self.seen[self.tag] = self.episode = {"places": [0], "goal": self.goal, "end": None}
        return self._observe(), {}

    def step(self, action):
        places = self.episode["places"]
        places.append(places[-1] + int(self.np_random.choice([-1, 1])))
        if places[-1] == self.goal:
            self.episode["end"] = "goal"
        elif self.np_random.random() < 0.1:
            self.episode["end"] = "crash"
        reward = self.compute_reward(places[-1], self.goal, {})
        return self._observe(), reward, self.episode["end"] is not None, len(places) > 12, {}

    def _observe(self):
        places = self.episode["places"]
        observation = np.float32([self.tag, len(places) - 1])
        return {"observation": observation, "achieved_goal": places[-1], "desired_goal": self.goal}


def filled(has_compute_terminated=True, **arguments):
    seen, idle = {}, {"learning_starts": 0, "updates_per_rollout": 1, "batch_size": 1}
    env = lambda: Wander(seen, has_compute_terminated)  # noqa: E731
    return fit(small("DQN", env, hindsight=True, gamma=GAMMA, **idle | arguments)), seen


def read(model, observations):
    """For each: its episode's tag, its step, its place and its goal."""
    layout = model.spaces.observation
    parts = dict(zip((p.name for p in layout.parts), layout.split(observations), strict=True))
    goals = (parts[name][:, None] - 20 for name in ("achieved_goal", "desired_goal"))
    return torch.cat([parts["observation"].long(), *goals], 1).tolist()


def expected(episode, step, goal, n_step, has_compute_terminated):
    places, reward, discount = episode["places"], 0.0, 1.0
    for after in range(step + 1, min(step + n_step + 1, len(places))):
        reward += discount * (-0.5 * abs(places[after] - goal) - 1)
        ending = episode["end"] if after == len(places) - 1 else None
        ends = (places[after] == goal or ending == "crash") if has_compute_terminated else ending
        discount *= 0 if ends else GAMMA
        if ends:
            break
    return reward, discount, after


@pytest.mark.filterwarnings("ignore:.*compute_terminated is missing")
@given(st.integers(1, 3), st.integers(1, 4), st.integers(14, 45), st.booleans(), st.integers(0, 99))
def test_every_transition_is_right_for_its_goal_also_where_the_buffer_wraps(
    num_envs, n_step, buffer_size, has_compute_terminated, seed
):
    sizes = {"num_envs": num_envs, "n_step": n_step, "buffer_size": buffer_size}
    model, seen = filled(
        has_compute_terminated, rollout_length=4, total_timesteps=100, seed=seed, **sizes
    )
    batch, relabelled = model.loader.buffer.sample(300), 0
    pairs = zip(
        *(read(model, batch[key]) for key in ("observation", "next_observation")), strict=True
    )
    for row, ((tag, step, place, goal), after) in enumerate(pairs):
        episode = seen[tag]
        assert place == episode["places"][step]
        assert goal == episode["goal"] or goal in episode["places"][step + 1 :]
        reward, discount, last = expected(episode, step, goal, n_step, has_compute_terminated)
        assert after == [tag, last, episode["places"][last], goal]
        assert (batch["reward"][row], batch["discount"][row]) == pytest.approx((reward, discount))
        relabelled += goal != episode["goal"]
    assert relabelled > 20


def test_four_goals_in_five_come_evenly_from_the_rest_of_the_episode():
    model, seen = filled(total_timesteps=200, buffer_size=60)
    storage = model.loader.storage
    for index in storage.indices(storage.ready_rows().start, storage.rows_written):
        rows = read(model, storage.get(np.full(2000, index))["observation"])
        tag, step, *_ = rows[0]
        ahead, shares = seen[tag]["places"][step + 1 :], Counter({seen[tag]["goal"]: 0.2})
        for place in ahead:
            shares[place] += 0.8 / len(ahead)
        found = {goal: count / 2000 for goal, count in Counter(row[3] for row in rows).items()}
        assert found == pytest.approx(shares, abs=0.05)


@pytest.mark.parametrize("name", VALUE_BASED + CONTINUOUS)
@pytest.mark.wide(one_in=3)
def test_every_module_with_a_replay_takes_it_and_resumes(name):
    env = Reach if name in CONTINUOUS else BitFlip
    model = fit(small(name, env, hindsight=True), callbacks=[SaveAt(160)])
    assert_same_weights(model, fit(small(name, env, hindsight=True), "middle.ckpt"))
    with pytest.raises(AssertionError):
        assert_same_weights(model, fit(small(name, env)))


LEARNING = {"hidden_sizes": [64, 64], "batch_size": 128, "buffer_size": 10_000, "gamma": 0.9}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env", "arguments"),
    [
        ("DQN", BitFlip, {"lr": 3e-3, "target_update_interval": 50, "total_timesteps": 12_000}),
        (
            "SAC",
            Reach,
            {"lr": 3e-3, "target_tau": 0.05, "total_timesteps": 8000, "updates_per_rollout": 4},
        ),
    ],
)
def test_a_goal_that_chance_seldom_finds_is_learnt_with_hindsight_alone(name, env, arguments):
    def success_rate(flag):
        model = fit(small(name, env, hindsight=flag, **LEARNING | arguments))
        return lit_drl.evaluate(model, 100).success_rate

    assert success_rate(True) > 0.8
    assert success_rate(False) < 0.3


def test_a_missing_or_failing_compute_reward_is_named():
    class NoMethod(gym.Env):
        observation_space, action_space = Reach.observation_space, Reach.action_space

        def reset(self, *, seed=None, options=None):
            return self.observation_space.sample(), {}

    class NeedsInfo(Reach):
        def compute_reward(self, achieved_goal, desired_goal, info):
            return info["cost"] if achieved_goal is not self.state else 0.0

    model = small("SAC", NoMethod, hindsight=True)
    with pytest.raises(ConfigError, match="needs NoMethod to have a method compute_reward"):
        fit(model)
    assert model.timesteps == 0
    with pytest.raises(TrainingError, match=r"compute_reward\(\) raised KeyError.*the step's info"):
        fit(small("SAC", NeedsInfo, hindsight=True))


class Line(gym.Env):
    """Walks on 7 cells. Each move costs `price`, which `compute_reward` reads from the info."""

    place = spaces.Box(0, 7, (1,))
    observation_space = spaces.Dict(achieved_goal=place, desired_goal=place)
    action_space = spaces.Discrete(3)

    def __init__(self, price=0.0, ends_at_goal=False, crashes=False):
        self.price, self.ends_at_goal, self.crashes = price, ends_at_goal, crashes
        self.radius, self.lock = 0.5, threading.Lock()  # which cannot be pickled

    def compute_reward(self, achieved, desired, info):
        is_far = np.abs(achieved - desired).sum(-1) > self.radius
        return -np.float32(is_far) - info.get("move", {"cost": np.zeros(1)})["cost"].sum()

    def compute_terminated(self, achieved, desired, info):
        raise NotImplementedError  # as in Gymnasium-Robotics' GoalEnv

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.x, self.goal), self.steps = self.np_random.choice(7, 2, replace=False), 0
        return self._observe(), {}

    def step(self, action):
        self.x, self.steps = np.clip(self.x + action - 1, 0, 6), self.steps + 1
        info = {"move": {"cost": np.array([self.price])}} if action != 1 else {}
        reward = self.compute_reward(*self._observe().values(), info)
        terminated = self.ends_at_goal and self.x == self.goal
        terminated |= self.crashes and self.np_random.random() < 0.2
        return self._observe(), reward, terminated, self.steps >= 4 + self.goal, info

    def _observe(self):
        return {"achieved_goal": np.float32([self.x]), "desired_goal": np.float32([self.goal])}


COSTLY = partial(Line, price=3.0)
NO_ENV_WARNINGS = "error::lit_drl.envs.checks.faults.EnvWarning"


def with_hindsight(env, **arguments):
    return small("DQN", env, **{"hindsight": True, "n_step": 1, "total_timesteps": 128} | arguments)


def assert_rewards(model, batches, price, radius=lambda index: 0.5):
    batch = torch.cat([*filter(len, batches)])
    achieved, desired = model.spaces.observation.split(batch["next_observation"])
    is_far = (achieved - desired).abs().flatten() > radius(batch["index"])
    assert torch.equal(batch["reward"], -1.0 * is_far - price * (batch["action"] != 1))
    assert 0 < is_far.sum() < len(is_far)


@pytest.mark.filterwarnings(NO_ENV_WARNINGS)
@pytest.mark.parametrize(
    "arguments",
    [
        {"env": COSTLY},
        {"env": COSTLY, "subprocess_envs": True},
        {"env": lambda: AsyncVectorEnv([COSTLY] * 2, autoreset_mode="SameStep")},
        {"env": lambda: VectorWrapper(SyncVectorEnv([COSTLY] * 2))},
    ],
    ids=["in process", "workers", "same-step", "next-step"],
)
def test_each_live_env_computes_its_own_rewards_from_the_steps_info(arguments):
    class Widen(L.Callback):
        def on_train_start(self, trainer, model):
            model.envs.set_attr("radius", [0.5, 1.5])

    batches = Batches()
    model = fit(with_hindsight(**arguments), callbacks=[Widen(), batches])
    assert_rewards(model, batches.seen, 3.0, radius=lambda index: 0.5 + index % 2)


@pytest.mark.parametrize("segment_bytes", [2**25, 300], ids=["in the checkpoint", "in files"])
def test_infos_survive_a_checkpoint(segment_bytes, monkeypatch):
    monkeypatch.setattr("lit_drl.data.segments.SEGMENT_BYTES", segment_bytes)
    whole, batches = fit(with_hindsight(COSTLY, buffer_size=40), callbacks=[SaveAt(96)]), Batches()
    resumed = fit(with_hindsight(COSTLY, buffer_size=40), "middle.ckpt", callbacks=[batches])
    assert_rewards(resumed, batches.seen, 3.0)
    assert_same_weights(whole, resumed)


def test_a_checkpoint_without_infos_resumes(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(HindsightStorage, "export_rows", TransitionStorage.export_rows)
        whole = fit(with_hindsight(Line), callbacks=[SaveAt(96)])
    assert_same_weights(whole, fit(with_hindsight(Line), "middle.ckpt"))


def test_an_info_keeps_its_types_and_bits_but_not_what_is_large_or_an_object():
    kept = {
        "plain": [None, True, 2**70, 0.1, "text", (1, [2.5])],
        "numpy": {"flag": np.True_, "half": np.float16(0.1), "double": np.float64("inf")},
        "arrays": (np.arange(6, dtype=np.int8).reshape(2, 3).T, np.array(0.1), np.zeros(0)),
    }
    info = plain_info(kept | {"frame": np.zeros((84, 84)), "lock": threading.Lock()})
    assert repr(info) == repr(from_bytes(to_bytes([info]))[0]) == repr(kept)
    assert not np.shares_memory(info["arrays"][0], kept["arrays"][0])


def test_an_env_that_never_reads_the_info_stores_none_and_gets_batches():
    class Counting(Reach):
        calls = 0

        def compute_reward(self, achieved_goal, desired_goal, info):
            Counting.calls += 1
            return -np.linalg.norm(achieved_goal - desired_goal, axis=-1)

    storage = fit(small("SAC", Counting, hindsight=True, total_timesteps=32)).loader.storage
    storage.get(np.arange(32))
    calls = Counting.calls
    storage.get(np.arange(1000) % 32)
    assert Counting.calls - calls == 2  # one for each env
    assert "infos" not in storage.export_rows(0, 16)


class SaysGoalTerminates(Line):
    def compute_terminated(self, achieved, desired, info):
        return (achieved == desired).all()


class SaysNothingTerminates(Line):
    def compute_terminated(self, achieved, desired, info):
        return False


def shrunk(observation):
    return {key: goal / 20 for key, goal in observation.items()}


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: TransformReward(Line(), lambda r: r + 1), "was 0, but compute_reward gives -1"),
        (
            lambda: TransformObservation(Line(), shrunk, None),
            "was -1, but compute_reward gives",
        ),
        (SaysGoalTerminates, r"compute_terminated is true .* step\(\) did not"),
        (partial(Line, ends_at_goal=True), "goal is reached, but compute_terminated is missing"),
        (partial(SaysNothingTerminates, ends_at_goal=True), "compute_terminated is false there"),
    ],
)
def test_a_disagreement_with_the_real_steps_is_named_once(env, message):
    with pytest.warns(EnvWarning, match=message) as caught:
        fit(with_hindsight(env, learning_starts=100))
    assert sum(each.category is EnvWarning for each in caught) == 1


class MovesItsGoal(Line):
    def step(self, action):
        _, reward, *rest = super().step(action)
        self.goal = (self.goal + 3 * (self.x == self.goal)) % 7
        return self._observe(), reward, *rest


@pytest.mark.filterwarnings(NO_ENV_WARNINGS)
@pytest.mark.parametrize(
    "env",
    [
        partial(Line, crashes=True),
        partial(SaysGoalTerminates, ends_at_goal=True, crashes=True),
        MovesItsGoal,
    ],
)
def test_crashes_and_goals_that_move_are_no_disagreement(env):
    model = fit(with_hindsight(env, buffer_size=128, learning_starts=100))
    assert (model.loader.storage.columns["reward"][:128] == 0).sum() > 3  # goals were reached
