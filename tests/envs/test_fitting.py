"""Modules on the envs that users bring: from the fit to validation, evaluation and a resume."""

import copy
import gc
import threading
from collections import deque
from functools import partial

import gymnasium as gym
import lightning as L
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

import lit_drl
from benchmarks.learning import quiet_trainer
from lit_drl.errors import CheckpointError, ConfigError
from tests.helpers import Batches, SaveAt, assert_same_weights, fit, small
from tests.tiny_envs import (
    Codes,
    Counter,
    Faulty,
    Lottery,
    Masked,
    MaskedByMethod,
    MaskedInObservation,
    Robot,
    TenSteps,
    TimeLimitOrEnd,
    VectorCounter,
)

BORROWS = "ignore:There can be no second"


def of_single_steps(name, env, **arguments):
    """A module whose batches `assert_real` can check."""
    return small(name, env, **arguments | ({"n_step": 1} if name == "DQN" else {}))


def assert_real(batch):
    """Counter's transitions, whether from a rollout or from a replay."""
    now, after = batch["observation"], batch["next_observation"]
    assert torch.equal(after, now + torch.tensor([0, 1]))
    assert torch.equal(batch["reward"], after[..., 1])


# Instances, and envs that can exist only once


def test_an_instance_trains_as_its_id_does():
    by_instance = fit(small("PPO", gym.make("CartPole-v1"), eval_episodes=2))
    by_id = fit(small("PPO", eval_episodes=2))
    assert_same_weights(by_instance, by_id)
    assert lit_drl.evaluate(by_instance) == lit_drl.evaluate(by_id)


@pytest.mark.filterwarnings(BORROWS)
def test_an_instance_that_cannot_be_copied_is_used_alone_and_that_is_said():
    env = TenSteps()
    env.lock = threading.Lock()
    with pytest.warns(UserWarning, match="used alone, with num_envs=1 and not 2"):
        model = small("PPO", env, eval_episodes=2)
    fit(model)
    assert (model.num_envs, model.hparams["num_envs"], model.timesteps) == (1, 1, 256)
    assert lit_drl.evaluate(copy.deepcopy(model), 3).returns == [10] * 3
    with pytest.raises(ConfigError, match="cannot be copied to a worker"):
        small("PPO", env, subprocess_envs=True)


CONNECTIONS = set()


class Client:
    """A numbered connection, as PyBullet's."""

    def __init__(self):
        CONNECTIONS.add(number := max(CONNECTIONS, default=-1) + 1)
        self.number = number


class ClosedWhenDeleted(Client):
    def __del__(self):
        CONNECTIONS.discard(self.number)


class ClosedByItsEnv(Client):
    def close(self):
        CONNECTIONS.discard(self.number)


@pytest.mark.parametrize("kind", [ClosedWhenDeleted, ClosedByItsEnv])
def test_an_instance_keeps_a_connection_that_a_copy_would_close(kind):
    class Arm(TenSteps):
        def close(self):
            self.clients["arm"][0].close()

    env = Arm()
    env.clients = {"arm": deque([client := kind()])}
    with pytest.warns(UserWarning, match=f"used alone.*{kind.__name__}.* of a copy may release"):
        fit(small("A2C", env, total_timesteps=20))
    gc.collect(0)
    assert client.number in CONNECTIONS


def test_an_instance_with_one_env_is_not_even_copied_on_trial():
    class Original(TenSteps):
        def __deepcopy__(self, memo):
            pytest.fail("It was copied.")

    assert fit(small("A2C", Original(), num_envs=1, total_timesteps=20)).timesteps >= 20


def test_a_callable_that_returns_one_env_is_refused_for_training_and_evaluated_rightly():
    env = TenSteps()
    model = small("PPO", lambda: env)
    with pytest.raises(ConfigError, match="already in use"):
        fit(model)
    assert lit_drl.evaluate(model, 3).returns == [10] * 3


@pytest.mark.parametrize("name", ["PPO", "DQN", "REINFORCE"])
@pytest.mark.parametrize("is_instance", [False, True])
@pytest.mark.wide(one_in=3)
def test_an_env_that_exists_once_trains_validates_and_is_evaluated(name, is_instance):
    env, batches, built = Robot() if is_instance else Robot, Batches(), Robot.built
    model = of_single_steps(name, env, num_envs=1, eval_episodes=3)
    with pytest.warns(UserWarning, match="no second Robot") as caught:
        fit(model, callbacks=[batches])
    evaluation = lit_drl.evaluate(model, 5)
    assert Robot.is_open == is_instance
    Robot.is_open = False
    assert Robot.built - built == (
        0 if is_instance else 4
    )  # to describe, to train, and twice to evaluate
    assert sum("no second" in str(warning.message) for warning in caught) == 1
    assert model.trainer.callback_metrics["val/return"] >= 1
    assert evaluation == lit_drl.evaluate(model, 5, env=Counter)
    for batch in filter(len, batches.seen):
        assert_real(batch)


@pytest.mark.filterwarnings(BORROWS)
def test_an_env_that_exists_once_makes_way_for_one_with_other_arguments():
    batches = Batches()
    model = of_single_steps(
        "DQN", Robot, num_envs=1, eval_episodes=2, eval_env_kwargs={"longest": 1}
    )
    fit(model, callbacks=[batches])
    assert model.trainer.callback_metrics["val/episode_length"] == 1
    assert not Robot.is_open
    assert_real(torch.cat([*filter(len, batches.seen)]))


@pytest.mark.filterwarnings(BORROWS, "error:.*cannot be restored")
def test_a_fit_that_borrows_for_validation_resumes_exactly():
    def model():
        return small("DQN", Counter(), num_envs=1, eval_episodes=2)

    whole = fit(model(), callbacks=[SaveAt(120)])
    assert_same_weights(whole, fit(model(), "middle.ckpt"))


def test_validation_envs_are_kept_between_validations_and_closed_with_the_fit():
    class Heavy(TenSteps):
        built = alive = 0

        def __init__(self):
            super().__init__()
            Heavy.built, Heavy.alive = Heavy.built + 1, Heavy.alive + 1

        def close(self):
            Heavy.alive -= 1

    fit(small("PPO", Heavy, num_envs=1, eval_episodes=10, timesteps_per_epoch=16))
    assert (Heavy.built, Heavy.alive) == (1 + 1 + 10, 0)


# Vector envs


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("name", ["PPO", "DQN", "REINFORCE"])
@pytest.mark.filterwarnings("ignore:.*final_obs")
@pytest.mark.wide(one_in=3)
def test_a_vector_env_gives_only_real_transitions(name, mode):
    def counter():
        return gym.wrappers.TransformObservation(Counter(), np.copy, None)

    batches, env = Batches(), partial(VectorCounter, 3, mode, counter)
    model = fit(of_single_steps(name, env, num_envs=3, eval_episodes=4), callbacks=[batches])
    for batch in filter(len, batches.seen):
        assert_real(batch[batch["counted"]] if name == "REINFORCE" else batch)
    evaluation = lit_drl.evaluate(model, 7)
    assert evaluation.returns == [n * (n + 1) / 2 for n in evaluation.lengths]


@pytest.mark.parametrize("ahead", [0, 64])
def test_steps_that_are_dropped_or_held_back_leave_n_step_returns_whole(ahead, monkeypatch):
    monkeypatch.setattr("lit_drl.data.replay.ReplayLoader.steps_ahead", ahead)
    batches = Batches()
    fit(small("DQN", VectorCounter, num_envs=3, n_step=3, gamma=1.0), callbacks=[batches])
    batch = torch.cat([*filter(len, batches.seen)])
    (tag, first), (next_tag, last) = batch["observation"].T, batch["next_observation"].T
    assert torch.equal(tag, next_tag)
    assert torch.equal(batch["reward"], (last * (last + 1) - first * (first + 1)) / 2)
    assert (last - first).unique().tolist() == [1, 2, 3]


def test_time_limits_in_next_step_mode_give_the_true_values():
    env = VectorCounter(4, env=TimeLimitOrEnd)
    model = fit(lit_drl.QLearning(env, gamma=0.5, lr=0.5, total_timesteps=1000, eval_episodes=0))
    assert model.num_envs == 4
    assert model.q_values(0).max() == pytest.approx(0.5, abs=1e-3)
    assert model.q_values(1).max() == pytest.approx(1, abs=1e-3)


def envpool_cartpole():
    import envpool

    return envpool.make_gymnasium("CartPole-v1", num_envs=8, num_threads=1)


@pytest.mark.filterwarnings("ignore:.*(EnvPool seeds|precision lowered)")
@pytest.mark.parametrize(
    "env",
    [
        lambda: gym.make_vec("CartPole-v1", 8),
        pytest.param(envpool_cartpole, marks=pytest.mark.slow),
    ],
    ids=["make_vec", "EnvPool"],
)
def test_ppo_learns_in_a_vectorised_cartpole(env):
    budget = {"total_timesteps": 8192, "timesteps_per_epoch": 8192, "rollout_length": 64}
    model = fit(lit_drl.PPO(env, seed=0, eval_max_steps=200, **budget))
    assert lit_drl.evaluate(model, env="CartPole-v1").mean > 100  # chance has 22


def test_a_vector_env_decides_num_envs_and_c51_finds_its_support_in_one():
    model = lit_drl.C51(gym.make_vec("CartPole-v1", 3))
    assert model.num_envs == 3
    assert (model.hparams["v_min"], model.hparams["v_max"]) == (0, 100)
    with pytest.warns(UserWarning, match="vector of 3 envs, so num_envs is 3 and not 2"):
        assert small("PPO", VectorCounter).hparams["num_envs"] == 3


def test_what_a_resume_with_a_vector_env_covers():
    def in_sync():
        return small("DQN", gym.make_vec("CartPole-v1", 2, "sync"), eval_episodes=2)

    assert_same_weights(fit(in_sync(), callbacks=[SaveAt(120)]), fit(in_sync(), "middle.ckpt"))
    batches = Batches()
    whole = fit(of_single_steps("DQN", VectorCounter, num_envs=3), callbacks=[SaveAt(120)])
    with pytest.warns(UserWarning, match="cannot be restored: this kind of vector env"):
        resumed = fit(small("DQN", VectorCounter, num_envs=3), "middle.ckpt", callbacks=[batches])
    assert (resumed.timesteps, resumed.updates) == (whole.timesteps, whole.updates)
    assert_real(torch.cat(batches.seen))


# Global generators, other envs for validation, and curricula


@pytest.mark.filterwarnings("error:.*cannot be restored")
@pytest.mark.parametrize("subprocess_envs", [False, True])
def test_an_env_that_draws_from_global_generators_repeats_and_resumes(subprocess_envs):
    def model():
        return small("PPO", Lottery, subprocess_envs=subprocess_envs, eval_episodes=2)

    whole, resumed = fit(model(), callbacks=[SaveAt(120)]), fit(model(), "middle.ckpt")
    assert_same_weights(whole, resumed)
    scores = [each.trainer.callback_metrics["val/return"] for each in (whole, resumed)]
    assert scores[0] == scores[1]
    first, again, other = (lit_drl.evaluate(whole, 3, seed).returns for seed in (1, 1, 2))
    assert first == again
    assert len({*first, *other}) == 6


@pytest.mark.parametrize(
    ("arguments", "score"),
    [
        ({}, 10),
        ({"eval_env_kwargs": {"reward": 2}}, 20),
        ({"eval_env": partial(TenSteps, reward=3)}, 30),
        ({"eval_env": TenSteps(reward=4)}, 40),
        ({"eval_env": TenSteps, "eval_env_kwargs": {"reward": 5}}, 50),
        ({"eval_env": lambda: gym.vector.SyncVectorEnv([partial(TenSteps, reward=6)] * 3)}, 60),
    ],
)
def test_validation_testing_and_evaluate_play_in_the_eval_env(arguments, score):
    model = fit(small("PPO", TenSteps, env_kwargs={"reward": 1}, eval_episodes=2, **arguments))
    logged = model.trainer.callback_metrics
    assert (logged["train/return"], logged["val/return"]) == (10, score)
    assert quiet_trainer().test(model, verbose=False)[0]["test/return"] == score
    assert lit_drl.evaluate(model).mean == score


def test_an_instance_for_evaluation_is_used_itself_and_stays_open():
    env, open_before = Faulty(), Faulty.open_envs
    model = small("PPO", Faulty, eval_env=env, eval_episodes=2, eval_max_steps=5)
    fit(model)
    assert env.steps == 3 * 2 * 5
    lit_drl.evaluate(model, 4, env=env)
    assert (env.steps, Faulty.open_envs) == (30 + 4 * 5, open_before)


def test_an_eval_env_must_have_the_same_spaces_and_is_asked_for_only_when_needed():
    with pytest.raises(ConfigError, match=r"Acrobot-v1 has .* but the model has"):
        small("PPO", eval_env="Acrobot-v1")
    fit(small("PPO", eval_env=lambda: gym.make("CartPole-v1"))).trainer.save_checkpoint("a.ckpt")
    loaded = lit_drl.load("a.ckpt")
    assert loaded.act(np.zeros(4)) in (0, 1)
    with pytest.raises(CheckpointError, match="give your eval_env again"):
        lit_drl.evaluate(loaded)


class Curriculum(L.Callback):
    def on_train_batch_end(self, trainer, model, *_):
        if model.timesteps == 64:
            model.envs.set_attr("longest", 1)
        self.seen = model.envs.get_attr("longest"), model.envs.call("has_wrapper_attr", "array")


@pytest.mark.parametrize("subprocess_envs", [False, True])
def test_a_curriculum_changes_the_training_envs_alone_and_survives_a_resume(subprocess_envs):
    def model():
        return small("PPO", Counter, subprocess_envs=subprocess_envs, eval_episodes=4)

    curriculum = Curriculum()
    whole = fit(model(), callbacks=[curriculum, SaveAt(64)])
    logged = whole.trainer.callback_metrics
    assert curriculum.seen == ([1, 1], [True, True])
    assert logged["train/episode_length"] == 1 < logged["val/episode_length"]
    assert_same_weights(whole, fit(model(), "middle.ckpt"))
    with pytest.raises(ConfigError, match="only during a fit"):
        whole.envs.get_attr("longest")


# Masks


@pytest.mark.parametrize("name", ["PPO", "DQN"])
@pytest.mark.parametrize("env", [MaskedByMethod, MaskedInObservation])
def test_a_mask_from_a_method_or_an_observation_holds_everywhere(env, name):
    model = fit(small(name, env, eval_episodes=2))  # the env raises on a forbidden action
    assert lit_drl.evaluate(model, 5, deterministic=False).lengths == [3] * 5


@pytest.mark.filterwarnings("error")
def test_a_mask_in_the_observation_need_not_be_given_again():
    model = small("PPO", MaskedInObservation)
    batch = {"observation": np.zeros((4, 1), np.float32), "action_mask": np.eye(4, dtype=np.int8)}
    assert model.act(batch).tolist() == [5, 6, 7, 8]
    assert model({key: torch.tensor(x) for key, x in batch.items()}).tolist() == [5, 6, 7, 8]
    assert model.act({key: values[2] for key, values in batch.items()}, False) == 7


@pytest.mark.parametrize("ask", [lambda m: m.act([0]), lambda m: m(torch.zeros(2, 1))])
def test_a_masked_model_that_gets_no_mask_says_so_once(ask):
    model = small("DQN", Masked)
    with pytest.warns(UserWarning, match="without an action_mask") as caught:
        assert ask(model) is not None is not ask(model)
    assert len(caught) == 1


def test_what_reset_returns_is_no_observation():
    with pytest.raises(ConfigError, match=r"observation, info = env.reset\(\)"):
        small("PPO").act(gym.make("CartPole-v1").reset())


# Observations


def test_small_codes_in_a_byte_box_train_just_as_with_tight_bounds():
    loose, tight = (fit(small("PPO", Codes, env_kwargs={"high": high})) for high in (255, 10))
    assert_same_weights(loose, tight)


@pytest.mark.parametrize(
    ("shown", "divisor"),
    [
        (lambda env: np.full((9, 9), 7 * (env.t > 2)), 1),  # a board that starts empty
        (lambda env: np.full((9, 9), 20 * env.t), 255),  # a picture that starts dark
        (lambda env: np.zeros((9, 9)), 255),
    ],
)
def test_codes_are_told_from_pictures_by_playing(shown, divisor):
    model = small("PPO", partial(TenSteps, Box(0, 255, (9, 9), np.uint8), observation=shown))
    seen = model.network.inputs(torch.full((1, 9, 9), 255, dtype=torch.uint8))
    assert seen.unique().item() == pytest.approx(255 / divisor)


def test_a_float_frame_without_a_channel_axis_gets_a_warning_unless_it_has_an_encoder(recwarn):
    env = partial(TenSteps, Box(0, 1, (84, 84)), observation=np.zeros((84, 84)))
    small("PPO", env, encoder=torch.nn.Flatten())
    assert not recwarn
    with pytest.warns(UserWarning, match=r"If it is an image.*ReshapeObservation"):
        small("PPO", env)
    reshape = {"class_path": "ReshapeObservation", "init_args": {"shape": [84, 84, 1]}}
    model = small("PPO", env, wrappers=[reshape])
    assert any(isinstance(layer, torch.nn.Conv2d) for layer in model.modules())


# Successes and other values


def outcome(env):
    """Every other episode succeeds, and says nothing when it fails."""
    env.ended = getattr(env, "ended", 0) + (env.t == 10)
    return {"cost": np.float32([env.t])} | (
        {"is_success": True} if env.t == 10 and env.ended % 2 else {}
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {"env": partial(TenSteps, info=outcome)},
        {"env": partial(TenSteps, info=outcome), "subprocess_envs": True},
        *(
            {"env": partial(VectorCounter, 2, mode, partial(TenSteps, info=outcome))}
            for mode in ("NextStep", "SameStep")
        ),
    ],
)
def test_successes_and_info_keys_are_logged_from_each_episodes_last_step(arguments):
    budget = {"total_timesteps": 40, "timesteps_per_epoch": 40, "rollout_length": 20}
    model = fit(small("PPO", info_keys=["cost"], eval_episodes=2, **budget, **arguments))
    logged = model.trainer.callback_metrics
    assert (logged["train/success_rate"], logged["train/info/cost"]) == (0.5, 10)
    assert (logged["val/success_rate"], logged["val/info/cost"]) == (1, 10)
    evaluation = lit_drl.evaluate(model, 20)
    assert (evaluation.success_rate, evaluation.info) == (0.5, {"cost": [10] * 20})
    cut_off = lit_drl.evaluate(model, 2, max_steps=4)
    assert (cut_off.success_rate, cut_off.info) == (None, {"cost": [4, 4]})


def test_episodes_without_is_success_have_a_success_rate_of_zero():
    model = fit(
        small("PPO", partial(TenSteps, info=outcome), rollout_length=10, total_timesteps=40)
    )
    assert model.trainer.callback_metrics["train/success_rate"] == 0


def test_an_info_key_that_never_comes_gets_a_warning_and_no_metric():
    with pytest.warns(UserWarning, match="without 'cots' in its info"):
        model = fit(small("PPO", partial(TenSteps, info=outcome), info_keys=["cots"]))
    assert "train/info/cots" not in model.trainer.callback_metrics
    assert lit_drl.evaluate(small("PPO")).success_rate is None
