"""`lit-drl check`, and envs that others wrote."""

import re
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box

import lit_drl
from lit_drl import from_recipe
from lit_drl.cli.main import main
from tests.helpers import fit
from tests.tiny_envs import Counter, Faulty, MaskedByMethod, Robot, TenSteps, Unseeded


@pytest.fixture
def check(capsys, monkeypatch):
    """Gives the exit code, and the output on one line."""

    def run(env, *flags):
        if callable(env):
            monkeypatch.setitem(gym.registry, "A-v0", gym.envs.registration.EnvSpec("A-v0", env))
        code = 0
        try:
            main(["check", "A-v0" if callable(env) else env, "--steps", "60", *flags])
        except SystemExit as stop:
            code = stop.code
        return code, " ".join("".join(capsys.readouterr()).split())

    return run


@pytest.mark.parametrize(
    ("env", "flags", "phrases"),
    [
        (
            "CartPole-v1",
            [],
            [
                r"Observation vector \[4\], float32, flattened Actions discrete \[2\] ",
                r"Algorithms DQN, .*Rainbow: hidden layers \[128, 128\], relu",
                r"PPO: hidden layers \[64, 64\], tanh",
                r"Speed [\d,]+ timesteps a second",
                "Resume restores",
            ],
        ),
        ("Pendulum-v1", [], [r"continuous \[1\] Algorithms REINFORCE", "no episode ended"]),
        ("Taxi-v4", [], ["one-hot, 500 inputs", "masked by info", "QLearning: a table"]),
        ("ALE/Pong-v5", ["--env_kwargs", "{frame_size: 42}"], ["divided by 255, into a CNN"]),
        (
            "minigrid:MiniGrid-DoorKey-5x5-v0",
            ["--wrappers", "[minigrid.wrappers.ImgObsWrapper]"],
            ["small codes that are not scaled"],
        ),
        (MaskedByMethod, [], [r"masked by action_masks\(\)"]),
        (Unseeded, [], ["Resume starts fresh episodes"]),
        (Robot, [], ["only one can be open, so set num_envs=1.*device is busy"]),
        (
            partial(TenSteps, info={"is_success": 1, "cost": 3}),
            ["--info_keys", "[cost]"],
            ["6 episodes in 60 steps: return 10, length 10, info/cost 3, success_rate 1"],
        ),
    ],
)
@pytest.mark.wide(one_in=3)
def test_a_sound_env_is_described(check, env, flags, phrases):
    code, output = check(env, *flags)
    assert code == 0
    assert [p for p in [*phrases, "Faults none"] if not re.search(p, output)] == [], output


SHARED = Counter()


@pytest.mark.parametrize(
    ("env", "remedy"),
    [
        (lambda: SHARED, "Make a new env on each call"),
        (partial(Faulty, "reward", 30), "reward is NaN or infinite"),
        (partial(TenSteps, observation=np.full(3, 2)), "Widen the space"),
        (partial(TenSteps, Box(0, 1, (30, 30)), observation=np.zeros((30, 30))), "Reshape"),
        ("minigrid:MiniGrid-DoorKey-5x5-v0", "under the key 'mission'"),
    ],
)
def test_a_fault_is_printed_once_with_its_remedy_and_fails_the_check(check, env, remedy):
    code, output = check(env)
    assert (code, output.count("Fault "), output.count(remedy)) == (1, 1, 1), output


def test_several_faults_are_named_in_one_run(check):
    env = partial(TenSteps, observation=np.zeros(4), flag=lambda _: None)
    code, output = check(env, "--wrappers", "[NormalizeObservation]")
    assert (code, "normalize_observations=True" in output) == (1, True)
    code, output = check(partial(env, reward=[1, 2]))
    faults = ("has shape (4,)", "reward is [1, 2]", "terminated is None")
    assert [fault for fault in faults if fault not in output] == []


def test_an_unknown_id_points_to_the_module_that_may_register_it(check, monkeypatch):
    monkeypatch.delitem(gym.registry, "highway-v0", raising=False)
    code, output = check("highway-v0")
    assert code == 2
    assert "write 'highway_env:highway-v0'" in output


@pytest.mark.parametrize(
    ("name", "env", "flags"),
    [
        ("PPO", "highway_env:highway-fast-v0", ["--model.rollout_length", "8"]),
        ("DQN", "MinAtar/Breakout-v1", ["--model.batch_size", "4", "--model.buffer_size", "99"]),
    ],
)
def test_envs_from_packages_train_from_the_command_line(name, env, flags):
    budget = {"total_timesteps": 16, "timesteps_per_epoch": 16, "num_envs": 1, "eval_episodes": 1}
    flags = [*flags, *(f"--model.{key}={value}" for key, value in budget.items())]
    main(["fit", "--model", name, "--model.env", env, "--trainer.logger", "false", *flags])
    model = lit_drl.load(next(Path("runs").glob("*/last.ckpt")))
    assert (model.timesteps, model.source.name) == (16, env)
    assert model.updates > 0
    assert lit_drl.evaluate(model, 1, max_steps=3).lengths == [3]


def test_the_command_line_takes_the_eval_env_and_info_keys():
    flags = {
        "model.env": "minigrid:MiniGrid-Empty-5x5-v0",
        "model.eval_env": "minigrid:MiniGrid-Empty-6x6-v0",
        "model.eval_env_kwargs.max_steps": 2,
        "model.wrappers": "[minigrid.wrappers.ImgObsWrapper]",
        "model.info_keys": "[]",
        "model.total_timesteps": 40,
        "trainer.logger": "false",
    }
    main(["fit", "--model", "A2C", *(f"--{key}={value}" for key, value in flags.items())])
    model = lit_drl.load(next(Path("runs").glob("*/last.ckpt")))
    assert lit_drl.evaluate(model, 2).lengths == [2, 2]
    assert model.spaces.observation.parts[0].holds_codes


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 11, 12])
def test_ppo_solves_minigrids_door_key(seed):
    model = fit(from_recipe("minigrid/ppo", seed=seed))
    assert model.timesteps <= 100_000
    assert lit_drl.evaluate(model, 100, seed=12345).mean >= 0.9


def test_it_shows_the_scale_of_each_feature_and_of_the_rewards(capsys):
    units = "{reward: 1000.0, scale: [50, 1.0e-4, 1], shift: [300, 0, 6], image: [9, 9, 2]}"
    main(["check", "tests.untidy_envs:Dial-v0", "--env_kwargs", units, "--steps", "300"])
    page = " ".join(capsys.readouterr().out.split())
    assert "reading its channels last" in page
    assert "picture: deep algorithms standardise each channel" in page
    assert re.search(r"\[0\] 25\d\S* to 34\d\S*, mean \S+ standard deviation (2[6-9]|3[01])", page)
    assert re.search(r"\[1\] -9\.\d+e-05 to 9\.\d+e-05", page)
    assert "[2] always 7: the network gets 0 until it varies" in page
    assert re.search(r"Rewards -9\d\d\S* to \d{3,4}\S*, root mean square [56]\d\d", page)
