import multiprocessing
from functools import partial

import numpy as np
import pytest
import torch

import lit_drl
from lit_drl.envs.backends.atari import AtariOptions
from lit_drl.envs.factory import describe, make_simulator, open_simulator
from lit_drl.envs.source import EnvSource
from lit_drl.errors import TrainingError
from tests.helpers import Batches, assert_same_weights, fit, small
from tests.tiny_envs import Counter, Faulty


def opened(env, num_envs=2, **kwargs):
    source = EnvSource(env, kwargs)
    return open_simulator(source, describe(source), num_envs, [0])


def play(simulator, steps, seed=0):
    rng, actions = np.random.default_rng(seed), simulator.spaces.action.sizes[0]
    return [simulator.step(rng.integers(actions, size=simulator.num_envs)) for _ in range(steps)]


@pytest.mark.parametrize("subprocess_envs", [False, True])
def test_no_transition_spans_a_reset(subprocess_envs):
    batches = Batches()
    fit(small("PPO", Counter, num_envs=3, subprocess_envs=subprocess_envs), callbacks=[batches])
    steps = torch.cat(batches.seen, 1)
    now, after, done = steps["observation"], steps["next_observation"], steps["done"]
    assert torch.equal(after, now + torch.tensor([0, 1]))
    assert torch.equal(steps["reward"], after[..., 1])
    assert torch.equal(steps["terminated"], done & (now[..., 0] % 2 == 1))
    assert torch.equal(now[:, 1:, 1] == 0, done[:, :-1])
    assert (done & ~steps["terminated"]).any()
    assert len(now[:, 0, 0].unique()) == 3


def test_subprocesses_change_nothing_and_end_with_the_fit():
    assert_same_weights(fit(small("DQN")), fit(small("DQN", subprocess_envs=True)))
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(
    ("env", "game", "sticky"),
    [
        ("ALE/Pong-v5", "pong", 0.25),
        ("PongNoFrameskip-v4", "pong", 0),
        ("ale_py:ALE/MsPacman-v5", "ms_pacman", 0.25),
        ("SpaceInvadersNoFrameskip-v0", "space_invaders", 0.25),
    ],
)
def test_atari_follows_the_id(env, game, sticky):
    options = AtariOptions.of(EnvSource(env))
    assert (options.game, options.sticky_actions) == (game, sticky)


def test_atari_options_reach_the_emulator():
    endings = []
    for sticky in (False, True):
        with opened(
            "ALE/Pong-v5", 1, frame_size=42, frame_stack=2, sticky_actions=sticky
        ) as simulator:
            endings.append(np.stack([step.next_observation for step in play(simulator, 60)]))
    assert (endings[0].shape, endings[0].dtype) == ((60, 1, 2, 42, 42), np.uint8)
    assert not np.array_equal(*endings)


def test_atari_scores_are_raw_and_whole_games_while_rewards_are_clipped_and_lives_end_episodes():
    with opened("SpaceInvadersNoFrameskip-v4", 1, episodic_life=True, frame_size=42) as simulator:
        steps = []
        while not simulator.finished:
            steps += play(simulator, 1, seed=len(steps))
    assert sum(step.terminated[0] for step in steps) == 3
    assert max(step.reward[0] for step in steps) == 1 < max(step.score[0] for step in steps)
    assert simulator.finished == [(sum(step.score[0] for step in steps), len(steps), {})]


@pytest.mark.parametrize(
    ("env", "kwargs"),
    [
        ("CartPole-v1", {}),
        ("Acrobot-v1", {}),
        ("Taxi-v4", {}),
        ("Blackjack-v1", {}),
        ("LunarLander-v3", {}),
        ("ALE/Breakout-v5", {"episodic_life": True, "max_episode_steps": 70}),
    ],
)
@pytest.mark.wide(one_in=3)
def test_a_seed_and_actions_restore_a_simulator(env, kwargs, monkeypatch):
    monkeypatch.setattr("lit_drl.envs.backends.atari.STEPS_BETWEEN_SEEDS", 100)
    with opened(env, **kwargs) as original:
        play(original, 230)
        state = original.state_dict()
        expected = play(original, 90, seed=1)
    copy = make_simulator(original.source, original.spaces, 2, [99])
    copy.load_state_dict(state)
    assert copy.open()
    for step, other in zip(play(copy, 90, seed=1), expected, strict=True):
        assert np.array_equal(step.next_observation, other.next_observation)
        assert np.array_equal(step.terminated, other.terminated)
    assert copy.finished == original.finished


def test_the_history_is_bounded(monkeypatch):
    with opened(Counter) as simulator:
        play(simulator, 200)
        assert len(simulator.state_dict()["history"]) < 6
    monkeypatch.setattr("lit_drl.envs.simulator.LONGEST_HISTORY", 20)
    with opened(Faulty) as endless:
        play(endless, 50)
        assert len(endless.state_dict()["history"]) == 20
    assert not endless.open()
    endless.close()


@pytest.mark.filterwarnings("ignore:.*ERROR")
@pytest.mark.parametrize(
    ("fault", "subprocess_envs", "message"),
    [
        ("observation", False, "observation is NaN or infinite in env 0"),
        ("shape", False, r"observation has shape \(3,\) in env 0, not \(1,\)"),
        ("text", False, "observations cannot be read as float32"),
        ("reward", False, "reward is NaN or infinite in env 0"),
        ("raise", False, r"step\(\) raised ZeroDivisionError in env 0: the env's own fault"),
        ("raise", True, r"step\(\) raised ZeroDivisionError in env \d"),
        ("die", True, "worker process died"),
        ("loss", False, "loss is NaN or infinite"),
    ],
)
def test_a_fault_stops_the_fit_says_where_and_closes_the_envs(fault, subprocess_envs, message):
    model = small("PPO", partial(Faulty, fault, 40), subprocess_envs=subprocess_envs)
    open_before = Faulty.open_envs
    with pytest.raises(TrainingError, match=f"after 64 timesteps.*{message}"):
        fit(model)
    assert Faulty.open_envs == open_before
    for child in multiprocessing.active_children():
        child.join(10)
    assert not multiprocessing.active_children()


def test_the_one_env_whose_observation_has_another_shape_is_named():
    with opened(Faulty, num_envs=3) as simulator:
        simulator.envs.envs[1].unwrapped.fault = "shape"
        with pytest.raises(TrainingError, match=r"shape \(3,\) in env 1"):
            play(simulator, 1)


def test_evaluation_is_seeded_and_plays_the_episodes_asked_for():
    model = small("PPO")
    first, again, other = (lit_drl.evaluate(model, 13, seed) for seed in (1, 1, 2))
    assert first == again != other
    assert first.returns == first.lengths
    assert len(first.returns) == 13
    assert (first.mean, first.std) == pytest.approx((np.mean(first.returns), np.std(first.returns)))
