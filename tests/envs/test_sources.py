"""The ways to give an env: instances, ids, workers and Atari registrations."""

import multiprocessing
import pickle
import random
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from lit_drl.envs.backends.atari import AtariOptions
from lit_drl.envs.factory import describe
from lit_drl.envs.global_random import FIRST_CALLS
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError, LitDRLError
from tests.envs.playing import opened, play, restored, seen
from tests.tiny_envs import Counter, Faulty, Lottery, Robot, TenSteps


def test_copies_of_an_instance_keep_its_changes_and_leave_it_alone():
    env = gym.make("CartPole-v1")
    env.unwrapped.gravity = 1.5
    with opened(env, 3) as simulator:
        play(simulator, 30)
        assert simulator.get_attr("gravity") == [1.5] * 3
        assert simulator.time_limit == 500
    assert env.unwrapped.state is None


def test_copies_do_not_share_the_draws_of_a_generator_of_the_envs_own():
    def draws():
        env = TenSteps(observation=lambda env: [env.a.random(), env.b.rand(), env.c.random()])
        env.a, env.b, env.c = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)
        with opened(env, 4) as simulator:
            return simulator.observation

    assert len(np.unique(draws())) == 12
    assert np.array_equal(draws(), draws())


def with_a_lock():
    env = Counter()
    env.lock = threading.Lock()
    return env


GLOBAL_ENV = Counter()


def with_a_global():
    return gym.wrappers.TransformReward(GLOBAL_ENV, lambda reward: reward / GLOBAL_ENV.length)


def test_a_closure_over_an_instance_follows_each_copy():
    inner = Counter()
    env = gym.wrappers.TransformReward(inner, lambda reward: reward / inner.length)
    with opened(gym.wrappers.FlattenObservation(env), 3) as simulator:
        play(simulator, 20)
    scores, lengths, *_ = np.array([episode[:2] for episode in simulator.finished]).T
    np.testing.assert_allclose(scores, (lengths + 1) / 2)


class Forgetful(Counter):
    def __reduce__(self):
        return Forgetful, ()


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: gym.make("LunarLander-v3"), "rebuilt from the constructor's arguments"),
        (lambda: Forgetful(longest=3), "does not keep its attributes"),
        (with_a_lock, "copying it raised TypeError"),
        (with_a_global, "through a global variable"),
        (lambda: gym.make("CartPole-v1", render_mode="human"), "window"),
    ],
)
def test_an_instance_whose_copy_would_differ_is_never_copied(make, reason):
    source = EnvSource(make())
    assert reason in source.why_not_to_copy
    assert source.make() is source.env
    with pytest.raises(ConfigError, match="Pass a callable"):
        pickle.dumps(source)


def test_an_instance_that_is_used_itself_stays_open():
    env, open_before = Faulty(), Faulty.open_envs
    with opened(env, 1, alone=True) as simulator:
        play(simulator, 3)
    assert (env.steps, Faulty.open_envs) == (3, open_before)


def test_two_slots_that_share_an_env_are_refused():
    env = Counter()
    for shares in (
        lambda: env,
        lambda: gym.wrappers.TimeLimit(env, 5),
        lambda: gym.vector.SyncVectorEnv([lambda: env] * 2),
    ):
        with pytest.raises(ConfigError, match=r"already in use.*pass the instance itself"):
            opened(shares)
    with opened(lambda: env, 1) as simulator:  # the refusals have let go of it
        assert simulator.envs.envs[0].unwrapped is env


def test_a_second_env_that_cannot_be_made_points_to_num_envs_and_closes_the_first():
    with pytest.raises(ConfigError, match=r"device is busy\. If there can be only one.*num_envs=1"):
        opened(Robot)
    assert not Robot.is_open


@pytest.mark.parametrize("subprocesses", [False, True])
def test_global_generators_give_each_env_a_stream_that_repeats_and_resumes(subprocesses):
    def run(seed):
        with opened(Lottery, 2, seed, subprocesses=subprocesses) as simulator:
            play(simulator, FIRST_CALLS + 3)
            state = simulator.state_dict()
            return simulator, state, seen(play(simulator, 12))

    (simulator, state, first), (*_, other) = run(1), run(2)
    assert len(np.unique([first[..., 1:], other[..., 1:]])) == 2 * 12 * 2 * 2
    assert len(np.unique([first[..., 0], other[..., 0]])) == 4
    with opened(Lottery, 2, 1) as in_process:
        assert np.array_equal(seen(play(in_process, FIRST_CALLS + 15))[-12:], first)
    with restored(simulator, state) as copy:
        assert copy.open()
        assert np.array_equal(seen(play(copy, 12)), first)


def test_the_users_own_global_generators_are_left_alone():
    np.random.seed(5)
    random.seed(5)
    with opened(Lottery) as simulator:
        play(simulator, 9)
    assert np.random.rand() == np.random.RandomState(5).rand()
    assert random.random() == random.Random(5).random()


def test_a_worker_takes_a_wrapper_with_a_lambda():
    wrappers = [lambda env: gym.wrappers.TransformReward(env, lambda reward: reward / 4)]
    with opened("CartPole-v1", wrappers=wrappers, subprocesses=True) as simulator:
        assert play(simulator, 1)[0].reward.tolist() == [0.25, 0.25]


SPAWNING = """
if __name__ == "__main__":
    import multiprocessing, sys
    import gymnasium as gym
    from tests.envs.playing import opened, play

    class Mine(gym.Wrapper):
        def was_forked(self):
            return hasattr(sys, "set_before_the_workers")

    multiprocessing.set_start_method("spawn")
    sys.set_before_the_workers = True
    gym.register("Mine-v0", lambda: Mine(gym.make("CartPole-v1")), max_episode_steps=3)
    halve = lambda env: gym.wrappers.TransformReward(env, lambda reward: reward / 2)
    with opened(lambda: gym.make("Mine-v0"), 1, wrappers=[halve], subprocesses=True) as simulator:
        play(simulator, 3)
        print(simulator.finished[0][:2], simulator.call("was_forked"))
"""


def test_spawned_workers_get_the_ids_classes_and_lambdas_of_main():
    root = str(Path(__file__).parents[2])
    Path("script.py").write_text(f"import sys; sys.path.insert(0, {root!r}){SPAWNING}")
    result = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert result.stdout.strip() == "(1.5, 3) [False]", result.stderr


@pytest.mark.parametrize("subprocesses", [False, True])
def test_attributes_are_read_set_and_called_through_wrappers(subprocesses):
    with opened(Counter, wrappers=["OrderEnforcing"], subprocesses=subprocesses) as simulator:
        simulator.set_attr("longest", [1, 9])
        with pytest.raises(ConfigError, match=r"an attribute 'longets'\. Did you mean 'longest'"):
            simulator.set_attr("longets", 2)
        with pytest.raises(ConfigError, match="3 values for 2 envs"):
            simulator.set_attr("longest", [1, 2, 3])
        assert simulator.get_attr("longest") == [1, 9]
        assert simulator.call("get_wrapper_attr", name="longest") == [1, 9]
    assert not multiprocessing.active_children()


def test_a_restored_env_gets_each_attribute_at_the_step_at_which_it_was_set():
    with opened("CartPole-v1", 3) as simulator:
        simulator.set_attr("length", np.float64(0.7))
        for turn in range(40):
            simulator.set_attr("gravity", [turn, 2 * turn, 3.0])
            play(simulator, 3, turn)
        state, expected = simulator.state_dict(), seen(play(simulator, 30))
    assert len(state["settings"]) < 25
    with restored(simulator, state) as copy:
        assert copy.open()
        assert np.array_equal(seen(play(copy, 30)), expected)


@pytest.mark.parametrize(
    ("env_id", "hint"),
    [
        ("Cartpol-v1", r"\. Did you mean 'CartPole-v1'\? .*'module:Id'"),
        ("Taxi-v3", r"\. Did you mean 'Taxi-v4'"),
        (
            "Snake-v0",
            r"\. For an env of your own.*'module:Id' with the module that registers it\.$",
        ),
        ("Fairway-v0", r"\. For an env of your own"),
        ("Maze-v0", r"\. If gym_maze registers it, write 'gym_maze:Maze-v0'\.$"),
        ("json:Maze-v0", r"\. The module json does not register it"),
    ],
)
def test_an_unknown_id_gets_no_far_fetched_name(env_id, hint):
    Path("gym_maze.py").touch()
    with pytest.raises(LitDRLError, match=f"There is no env '[^']*'{hint}"):
        describe(EnvSource(env_id))


@pytest.fixture
def own_pong(monkeypatch):
    def register(**kwargs):
        spec = gym.envs.registration.EnvSpec("Own-v0", "ale_py.env:AtariEnv")
        spec.kwargs = {"game": "pong", **kwargs}
        monkeypatch.setitem(gym.registry, spec.id, spec)
        return spec.id

    return register


def test_an_atari_registration_with_ram_plays_as_gymnasium_makes_it(own_pong):
    env_id = own_pong(obs_type="ram", full_action_space=True, mode=1, difficulty=2)
    with opened(env_id, 1) as simulator, gym.make(env_id) as own:
        assert simulator.spaces.action.sizes == (18,)
        own.reset(seed=simulator.state_dict()["seeds"].item())
        for action in range(18):
            assert np.array_equal(
                simulator.step(np.array([action])).next_observation[0], own.step(action)[0]
            )


def test_an_atari_registration_that_the_vector_env_can_follow_is_followed(own_pong):
    env_id = own_pong(full_action_space=True, frameskip=2, max_num_frames_per_episode=60)
    assert AtariOptions.of(EnvSource(env_id)) == AtariOptions(
        "pong", 0.25, frame_skip=2, full_action_space=True, max_episode_steps=30
    )
    assert AtariOptions.of(EnvSource(own_pong(frameskip=(2, 5)))) is None
    assert AtariOptions.of(EnvSource("ALE/Pong-v5", {"obs_type": "ram"})) is None
