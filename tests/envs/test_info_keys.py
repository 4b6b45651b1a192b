"""`info_keys`, reduced over an episode."""

from functools import partial

import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

import lit_drl
from lit_drl.envs.checks.faults import EnvWarning
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError, TrainingError
from tests.envs.playing import opened, play, restored, seen
from tests.helpers import SaveAt, fit, small
from tests.tiny_envs import Counter, TenSteps, VectorCounter

KEYS = {"step": "sum", "again": "mean", "final": "last", "fine": "sum"}


class Reporting(Counter):
    """Gives the step's number under three keys, and a fine in every third step."""

    def reset(self, **arguments):
        return super().reset(**arguments)[0], dict.fromkeys(KEYS, 1000.0)

    def step(self, action):
        observation, step, terminated, truncated, _ = super().step(action)
        info = {"step": step, "again": np.float32(step), "final": int(step)}
        fine = {} if step % 3 else {"fine": 0.5}
        return observation.copy(), step, terminated, truncated, info | fine


def expected(length):
    total = length * (length + 1) / 2
    return {"step": total, "again": total / length, "final": length, "fine": length // 3 / 2}


@pytest.mark.filterwarnings("ignore:.*without 'fine'")
@pytest.mark.parametrize(
    ("env", "subprocesses", "is_restorable"),
    [
        (Reporting, False, True),
        (Reporting, True, True),
        (lambda: SyncVectorEnv([Reporting] * 2), False, True),
        (lambda: AsyncVectorEnv([Reporting] * 2), False, True),
        *(
            (partial(VectorCounter, 2, mode, Reporting), False, False)
            for mode in ("NextStep", "SameStep", "Disabled")
        ),
    ],
)
def test_every_kind_of_env_gives_sums_and_means_also_after_a_resume(
    env, subprocesses, is_restorable
):
    with opened(env, info_keys=KEYS, subprocesses=subprocesses) as simulator:
        play(simulator, 30)
        while simulator.lengths.max() < 3:
            play(simulator, 1)
        state = simulator.state_dict()
        unfinished = simulator.episodes_so_far(simulator.lengths >= 3).values()
    with restored(simulator, state) as copy:
        assert copy.open() == is_restorable
        play(copy, 20)
    assert len(copy.finished) > len(simulator.finished) > 8
    for episode in (*copy.finished, *unfinished):
        assert episode.info == expected(episode.length)


def test_atari_gives_the_info_of_a_games_own_steps_and_plays_the_same_games():
    kwargs = {"max_episode_steps": 25, "noop_max": 0, "fire_on_reset": False, "frame_size": 42}
    keys = {"lives": "sum", "episode_frame_number": "last"}
    with opened("ALE/Breakout-v5", 1, kwargs=kwargs, info_keys=keys) as simulator:
        frames = seen(play(simulator, 35))
        state = simulator.state_dict()
    with restored(simulator, state) as copy:
        assert copy.open()
        play(copy, 15)
    assert [episode.info for episode in copy.finished] == [
        {"lives": 5 * 25, "episode_frame_number": 4 * 25}
    ] * 2
    with opened("ALE/Breakout-v5", 1, kwargs=kwargs) as plain:
        assert np.array_equal(seen(play(plain, 35)), frames)


def test_training_validation_and_evaluate_report_the_reductions():
    def model():
        env = partial(TenSteps, info=lambda env: {"cost": env.t, "speed": env.t})
        keys = {"cost": "sum", "speed": "mean"}
        sizes = {"total_timesteps": 24, "timesteps_per_epoch": 24, "rollout_length": 4}
        return small("PPO", env, info_keys=keys, eval_episodes=2, batch_size=8, **sizes)

    for fitted in (fit(model(), callbacks=[SaveAt(8)]), fit(model(), "middle.ckpt")):
        logged = fitted.trainer.callback_metrics
        assert logged["train/info/cost"] == logged["val/info/cost"] == 55
        assert logged["train/info/speed"] == logged["val/info/speed"] == 5.5
    assert lit_drl.evaluate(fitted, 2).info == {"cost": [55, 55], "speed": [5.5, 5.5]}
    assert lit_drl.evaluate(fitted, 1, max_steps=4).info == {"cost": [10], "speed": [2.5]}


def test_a_key_that_never_comes_gets_one_warning_and_a_sum_of_zero():
    with (
        opened(TenSteps, info_keys={"cots": "sum", "sped": "mean"}) as simulator,
        pytest.warns(EnvWarning, match="without '(cots.*sum is 0|sped.*left out)") as caught,
    ):
        play(simulator, 20)
    assert len(caught) == 2
    assert [episode.info for episode in simulator.finished] == [{"cots": 0}] * 4


def test_what_cannot_be_reduced_is_named():
    for keys, message in [
        ({"cost": "summ"}, "'last', 'sum' or 'mean', not 'summ'. Did you mean 'sum'"),
        ({"cost": ["sum"]}, "'last', 'sum' or 'mean'"),
        ({1: "sum"}, "must be a list of names"),
        ({"is_success": "mean"}, "under another key"),
    ]:
        with pytest.raises(ConfigError, match=message):
            EnvSource(TenSteps, info_keys=keys)
    with (
        opened(partial(TenSteps, info={"cost": "high"}), info_keys={"cost": "sum"}) as simulator,
        pytest.raises(TrainingError, match=r"info\['cost'\] is 'high' in env 0"),
    ):
        play(simulator, 1)
