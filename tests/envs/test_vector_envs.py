"""A user's own VectorEnv."""

from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from ale_py.vector_env import AtariVectorEnv
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from lit_drl.envs.checks.autoreset import mode_of
from lit_drl.envs.checks.faults import EnvWarning
from lit_drl.envs.factory import describe
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError, TrainingError
from tests.envs.playing import opened, play, restored, seen
from tests.tiny_envs import (
    Counter,
    Lottery,
    Masked,
    MaskedByMethod,
    MaskedInObservation,
    TenSteps,
    VectorCounter,
)

MODES = ["NextStep", "SameStep", "Disabled"]
KINDS = {
    "sync": lambda mode, env=Counter: SyncVectorEnv([env] * 3, autoreset_mode=mode),
    "async": lambda mode, env=Counter: AsyncVectorEnv([env] * 3, autoreset_mode=mode),
    "wrapped": lambda mode, env=Counter: gym.vector.VectorWrapper(KINDS["sync"](mode, env)),
    "own": lambda mode, env=Counter: VectorCounter(3, mode, env),
}


class CopyingCounter(Counter):
    def step(self, action):
        observation, *rest = super().step(action)
        return observation.copy(), *rest


def transitions(simulator, steps):
    """Each env's real steps, as (observation, next observation, reward, terminated, done)."""
    own = [[] for _ in range(simulator.num_envs)]
    for seed in range(steps):
        before, (step,) = simulator.observation, play(simulator, 1, seed)
        rows = zip(
            before, step.next_observation, step.reward, step.terminated, step.done, strict=True
        )
        for env, row in enumerate(rows):
            if step.idle is None or not step.idle[env]:
                own[env].append(row)
    return [[np.array(column) for column in zip(*rows, strict=True)] for rows in own]


@pytest.mark.filterwarnings("error::lit_drl.envs.checks.faults.EnvWarning")
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", KINDS)
def test_every_transition_is_real_and_none_is_missing(kind, mode):
    env = CopyingCounter if mode == "SameStep" and kind != "sync" else Counter
    with opened(partial(KINDS[kind], mode, env)) as simulator:
        for now, after, reward, terminated, done in transitions(simulator, 60):
            assert np.array_equal(after, now + np.array([0, 1]))
            assert np.array_equal(reward, after[:, 1])
            assert np.array_equal(terminated, done & (now[:, 0] % 2 == 1))
            assert np.array_equal(now[1:, 1], np.where(done, 0, after[:, 1])[:-1])
            assert (done & ~terminated).any()
    assert len(simulator.finished) > 30
    assert all(e.score == e.length * (e.length + 1) / 2 for e in simulator.finished)


def test_final_observations_that_gymnasium_lets_an_env_overwrite_get_a_warning():
    with (
        opened(partial(KINDS["wrapped"], "SameStep")) as simulator,
        pytest.warns(EnvWarning, match="return a copy"),
    ):
        play(simulator, 30)


def test_a_reward_that_a_wrapper_adds_to_the_step_of_a_reset_does_not_count():
    shift = partial(gym.wrappers.vector.TransformReward, func=lambda reward: reward + 1)
    with opened(gym.make_vec("CartPole-v1", 2), wrappers=[shift]) as simulator:
        play(simulator, 100)
    assert {episode.score / episode.length for episode in simulator.finished} == {2}


def test_ales_own_vector_env_gives_its_final_frames_in_both_modes():
    finals = []
    for mode in ("NextStep", "SameStep"):
        settings = {"max_num_frames_per_episode": 80, "noop_max": 0, "autoreset_mode": mode}
        with opened(AtariVectorEnv("pong", 1, **settings)) as simulator:
            steps = []
            while not simulator.finished:
                steps += play(simulator, 1)
            finals.append(steps[-1].next_observation)
    assert np.array_equal(*finals)
    assert not np.array_equal(finals[1], simulator.observation)


def envpool_cartpole():
    import envpool

    return envpool.make_gymnasium("CartPole-v1", num_envs=4, max_episode_steps=15, num_threads=1)


@pytest.mark.filterwarnings("ignore:.*(EnvPool seeds|precision lowered)")
@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make_vec("CartPole-v1", 4, max_episode_steps=15),
        pytest.param(envpool_cartpole, marks=pytest.mark.slow),
    ],
    ids=["make_vec", "EnvPool"],
)
def test_vectorised_cartpoles_follow_the_physics_and_the_time_limit(make):
    with opened(make()) as simulator:
        for now, after, reward, terminated, done in transitions(simulator, 150):
            np.testing.assert_allclose(after[:, 0], now[:, 0] + 0.02 * now[:, 1], atol=1e-6)
            assert (reward == 1).all()
            has_fallen = np.abs(after[:, 2]) > np.radians(12)
            assert (terminated <= has_fallen).all()
            assert (has_fallen <= done).all()
            lengths = np.diff(done.nonzero()[0], prepend=-1)
            assert set(lengths[~terminated[done]]) == {15}
    assert all(episode.score == episode.length <= 15 for episode in simulator.finished)


@pytest.mark.parametrize(
    ("kind", "mode"), [("sync", "NextStep"), ("async", "SameStep"), ("wrapped", "Disabled")]
)
@pytest.mark.parametrize("env", [Masked, MaskedByMethod, MaskedInObservation])
def test_masks_hold_in_a_vector_env(env, kind, mode):
    with opened(partial(KINDS[kind], mode, env)) as simulator:
        for seed in range(9):
            assert np.array_equal(simulator.action_mask, simulator.get_attr("mask"))
            play(simulator, 1, seed)


def test_a_final_mask_that_allows_nothing_does_not_stop_the_step_that_resets():
    with opened(partial(KINDS["own"], "NextStep", Masked)) as simulator:
        steps = play(simulator, 8)
    assert [step.next_action_mask.sum(1)[0] for step in steps] == [2, 2, 0, 2] * 2


@pytest.mark.parametrize(
    ("kind", "mode", "is_exact"),
    [
        ("sync", "NextStep", True),
        ("async", "Disabled", True),
        ("sync", "SameStep", True),
        ("wrapped", "Disabled", False),
        ("own", "NextStep", False),
    ],
)
def test_what_a_resume_restores(kind, mode, is_exact):
    with opened(partial(KINDS[kind], mode)) as simulator:
        play(simulator, 50)
        state, expected = simulator.state_dict(), seen(play(simulator, 20))
    assert len(state["history"]) < 6
    with restored(simulator, state) as copy:
        assert copy.open() == is_exact
        assert np.array_equal(seen(play(copy, 20)), expected) == is_exact


def test_the_workers_of_an_async_vector_env_get_global_streams_of_their_own():
    with opened(partial(KINDS["async"], "NextStep", Lottery)) as simulator:
        assert len(np.unique(simulator.observation[:, 1:])) == 6


def test_a_vector_env_that_does_not_follow_its_autoreset_mode_is_stopped():
    silent = VectorCounter(mode="SameStep")
    silent.metadata = {}
    with pytest.warns(EnvWarning, match="next-step is assumed"):
        simulator = opened(silent)
    with simulator as playing, pytest.raises(TrainingError, match=r'Set metadata\["autoreset_mode'):
        play(playing, 20)

    for real, declared, message in [
        ("NextStep", "SameStep", "final_obs"),
        ("NextStep", "Disabled", "reset only the marked envs"),
    ]:
        env = VectorCounter(mode=real)
        env.metadata = {"autoreset_mode": declared}
        with opened(env) as playing, pytest.raises(TrainingError, match=message):
            play(playing, 20)


def test_vector_envs_that_cannot_work_are_refused():
    with pytest.raises(ConfigError, match="Leave subprocess_envs out"):
        opened(VectorCounter, subprocesses=True)
    with pytest.raises(ConfigError, match="leave out DictInfoToList"):
        opened(gym.make_vec("CartPole-v1", 2), wrappers=["DictInfoToList"])
    only_one = AsyncVectorEnv([Counter])
    with pytest.raises(ConfigError, match="Make a new one on each call"):
        opened(lambda: only_one)
    with pytest.raises(ConfigError, match="shared_memory=True"):
        opened(lambda: AsyncVectorEnv([Counter], shared_memory=False))


def test_a_row_that_does_not_fit_is_named():
    envs = [TenSteps, partial(TenSteps, observation=lambda env: [0, 0, np.nan if env.t else 0])]
    with (
        opened(lambda: SyncVectorEnv(envs)) as simulator,
        pytest.raises(TrainingError, match="NaN or infinite in env 1"),
    ):
        play(simulator, 1)


class Board(gym.Env):
    """Writes down every forbidden move, and every move after the game's end."""

    observation_space, action_space = gym.spaces.Box(0, 1, (2,)), gym.spaces.Discrete(3, start=1)

    def __init__(self, is_seeded=True):
        self.is_seeded, self.tilt = is_seeded, 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed if self.is_seeded else None)
        self.moves_left, self.total_tilt = self.np_random.integers(3, 40), self.tilt
        return self._observe()

    def step(self, action):
        if not (self.mask[action - 1] and self.moves_left):
            Path("foul").touch()
        self.moves_left, self.total_tilt = self.moves_left - 1, self.total_tilt + self.tilt
        observation, info = self._observe()
        return observation, 0.0, self.moves_left == 0, False, info

    def _observe(self):
        self.mask = np.arange(3) == self.np_random.integers(3)
        return np.float32([self.np_random.random(), self.total_tilt]), {"action_mask": self.mask}


@pytest.mark.parametrize("is_seeded", [True, False])
@pytest.mark.parametrize("kind", ["sync", "async", "single"])
def test_a_resume_plays_no_forbidden_action(kind, is_seeded):
    board = partial(Board, is_seeded)
    with opened(board if kind == "single" else partial(KINDS[kind], "NextStep", board), 3) as first:
        for turn in range(15):
            first.set_attr("tilt", [turn / 1000, 0.01, 0.02 * (turn % 2)])
            play(first, 3, turn)
        while first.lengths.min() > 0 or first.lengths.max() < 15:  # one env has just been reset
            play(first, 1)
        state, expected = first.state_dict(), seen(play(first, 20))
    with restored(first, state) as copy:
        assert copy.open() == is_seeded
        assert np.array_equal(seen(play(copy, 20)), expected) == is_seeded
    assert not Path("foul").exists()


def test_making_ales_vector_env_leaves_the_mode_of_other_vector_envs_alone(monkeypatch):
    monkeypatch.setattr(gym.vector.VectorEnv, "metadata", {})
    own = AtariVectorEnv("pong", 1)
    describe(EnvSource("ALE/Pong-v5"))
    same_step = EnvSource(partial(AtariVectorEnv, "pong", 1, autoreset_mode="SameStep")).make()
    assert own.metadata == gym.vector.VectorEnv.metadata == {"autoreset_mode": own.autoreset_mode}
    assert same_step.metadata["autoreset_mode"].value == "SameStep"
    AtariVectorEnv("pong", 1, autoreset_mode="SameStep")  # the user's own second one
    assert mode_of(own, "own").value == "NextStep"
