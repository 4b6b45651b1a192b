"""Each convention gives the true values, and its simulator is handled as the costly thing it is."""

import copy
import gc
import pickle
import sys
import warnings
from functools import partial

import gymnasium as gym
import lightning as L
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete

import lit_drl
from lit_drl.envs.checks.faults import EnvWarning
from lit_drl.errors import ConfigError, TrainingError
from tests.helpers import (
    CONTINUOUS,
    DEEP,
    GRU,
    POLICY_GRADIENT,
    Batches,
    SaveAt,
    assert_same_weights,
    fit,
    small,
    weights_of,
)
from tests.tensors.simulators import (
    CHOICES,
    FORCES,
    GAMMA,
    OBSERVATIONS,
    STATES,
    TRUE_VALUES,
    VALUES_WITHOUT_A_FINAL_OBSERVATION,
    BareManiSkill,
    IsaacLab,
    ManiSkill,
    Mjlab,
    RslRl,
    TorchRL,
    observation_of,
)
from tests.tiny_envs import Reach

WITH_FINAL = {
    "Isaac Lab": IsaacLab,
    "mjlab without autoreset": partial(Mjlab, auto_reset=False),
    "ManiSkill": ManiSkill,
    "bare ManiSkill": BareManiSkill,
    "rsl_rl with final_obs": partial(RslRl, gives_final=True),
    "TorchRL": TorchRL,
    "single TorchRL": partial(TorchRL, None),
}
WITHOUT_FINAL = {
    "Isaac Lab without final_obs": partial(IsaacLab, gives_final=False),
    "mjlab": Mjlab,
    "rsl_rl": RslRl,
}
CONVENTIONS = WITH_FINAL | WITHOUT_FINAL
pytestmark = pytest.mark.filterwarnings("ignore:.*(vector of|does not give the observation).*")


def on(name, env, **arguments):
    """A small module, with the simulator's own number of envs."""
    usual = {"total_timesteps": 1024, "timesteps_per_epoch": 512, "gamma": GAMMA}
    if getattr(name, "__name__", name) not in POLICY_GRADIENT:
        usual |= {"buffer_size": 4096, "learning_starts": 128}
    return small(name, env, **usual | arguments)


def values_of(model):
    observations = [observation_of(model, state) for state in range(3)]
    if hasattr(model, "value"):
        return [float(model.value(each)) for each in observations]
    if hasattr(model, "q_values"):
        return [float(model.q_values(each).mean()) for each in observations]
    return [float(model.q_value(each, model.act(each))) for each in observations]


def check_true_values(label, device, **trainer):
    settings = {"rollout_length": 4, "total_timesteps": 2560, "batch_size": 64}
    if "single" in label:
        settings = {"rollout_length": 32, "total_timesteps": 1024, "batch_size": 16}
    env, lr = partial(CONVENTIONS[label], device=device), {"start": 0.02, "end": 0}
    model = on("PPO", env, lr=lr, update_epochs=4, **settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(model, **trainer)
    expected = TRUE_VALUES if label in WITH_FINAL else VALUES_WITHOUT_A_FINAL_OBSERVATION
    assert values_of(model) == pytest.approx(expected, abs=0.05)
    said = [each for each in caught if "bootstraps from the one before" in str(each.message)]
    assert len(said) == (label in WITHOUT_FINAL)


@pytest.mark.parametrize("label", CONVENTIONS)
def test_ppo_finds_the_true_values_with_time_limits(label):
    check_true_values(label, "cpu")


@pytest.mark.parametrize(
    ("name", "env", "arguments", "expected"),
    [
        ("DQN", partial(ManiSkill, actions=CHOICES), {"n_step": 3}, TRUE_VALUES),
        ("DQN", partial(TorchRL, actions=CHOICES), {"prioritized": True}, TRUE_VALUES),
        ("TD3", IsaacLab, {"buffer_size": 300}, TRUE_VALUES),
        ("TD3", partial(IsaacLab, gives_final=False), {}, VALUES_WITHOUT_A_FINAL_OBSERVATION),
        ("REINFORCE", IsaacLab, {"baseline": "value", "total_timesteps": 8192}, TRUE_VALUES),
    ],
)
@pytest.mark.wide(one_in=3)
def test_other_modules_find_the_true_values(name, env, arguments, expected):
    settings = {"lr": {"start": 0.02, "end": 0}, "total_timesteps": 2048}
    if name != "REINFORCE":
        settings |= {"updates_per_rollout": 16, "batch_size": 64, "target_tau": 0.5}
    assert values_of(fit(on(name, env, **settings | arguments))) == pytest.approx(
        expected, abs=0.06
    )


@pytest.mark.parametrize("name", DEEP)
@pytest.mark.wide(one_in=4)
def test_every_module_trains_validates_and_follows_its_seed(name):
    env = partial(IsaacLab, num_envs=8, actions=FORCES if name in CONTINUOUS else CHOICES)
    first, second, other = (
        fit(on(name, env, seed=seed, total_timesteps=256, timesteps_per_epoch=96, eval_episodes=8))
        for seed in (0, 0, 1)
    )
    assert first.updates
    assert -2 <= first.trainer.callback_metrics["val/return"] <= 1
    assert_same_weights(first, second)
    assert not torch.equal(weights_of(first), weights_of(other))


def test_q_learning_reads_a_discrete_observation():
    class Numbered(ManiSkill):
        def reset(self, **arguments):
            super().reset(**arguments)
            self.single_observation_space = Discrete(3, start=5)
            return self.state + 5, {}

        def step(self, action):
            _, *outcome, _ = super().step(action)
            return self.state + 5, *outcome, {"final_obs": torch.full_like(self.state, 6)}

    model = small("QLearning", partial(Numbered, actions=CHOICES), gamma=GAMMA, lr=0.5)
    model.total_timesteps = 2048
    fit(model)
    found = [float(model.q_values(state).mean()) for state in (5, 6, 7)]
    assert found == pytest.approx(TRUE_VALUES, abs=1e-3)


@pytest.mark.parametrize("label", CONVENTIONS)
@pytest.mark.wide(one_in=3)
def test_a_rollout_holds_what_happened(label):
    batches = Batches()
    fit(on("PPO", CONVENTIONS[label], total_timesteps=64, rollout_length=16), callbacks=[batches])
    batch, layout = batches.seen[0].reshape(-1), on("PPO", CONVENTIONS[label]).spaces.observation
    state, following = (
        layout.split(batch[key])[0][:, :3].argmax(1) for key in ("observation", "next_observation")
    )
    assert set(state.tolist()) == {0, 1, 2}
    assert torch.equal(batch["reward"], torch.tensor([0.25, 1, -3])[state])
    assert torch.equal(batch["terminated"], state == 1)
    assert torch.equal(batch["done"], state != 2)
    assert torch.equal(following, state.where((state == 0) & (label in WITHOUT_FINAL), 1))
    assert batch["action"].abs().min() > 0, "the env zeroes the tensor that it is given"


def test_actions_are_in_the_envs_units_and_unbounded_ones_are_not_clipped():
    bounded, unbounded = IsaacLab(), Mjlab()
    for env in (bounded, unbounded):
        fit(on("PPO", env))
    assert torch.cat(bounded.taken).aminmax() == (-4, 6)
    assert 2 < torch.cat(unbounded.taken).abs().max() < 6
    with pytest.raises(ConfigError, match="single_action_space, finite bounds"):
        on("SAC", unbounded)
    unbounded.single_action_space = Box(-0.5, 0.5, (2,))
    fit(on("SAC", unbounded, total_timesteps=32 * 100))
    assert 0.4 < torch.cat(unbounded.taken).abs().max() <= 0.5


@pytest.mark.parametrize(("env", "key"), [(IsaacLab, "policy"), (Mjlab, "actor")])
def test_the_actor_reads_its_own_group_unless_told_otherwise(env, key):
    model = fit(on("PPO", env))
    model.trainer.save_checkpoint("end.ckpt")
    seen = {key: OBSERVATIONS[0]}
    np.testing.assert_array_equal(lit_drl.load("end.ckpt").act(seen), model.act(seen))
    assert lit_drl.export.export_onnx(model, "policy.onnx") == [key]
    names = [part.name for part in model.spaces.observation.only(model.spaces.critic_parts).parts]
    assert names == ["critic"]
    with pytest.raises(ConfigError, match="no part 'critic'"):
        on("PPO", env, actor_keys=[key, "critic"]).act(seen)


def test_a_simulator_is_built_once():
    built = []

    def make():
        built.append(IsaacLab(actions=CHOICES))
        return built[-1]

    model = lit_drl.C51(make, total_timesteps=512, timesteps_per_epoch=256, batch_size=8, seed=0)
    model.info_keys = ["cost"]
    fit(model, callbacks=[SaveAt(256)])
    model.total_timesteps = 1024
    fit(model, "middle.ckpt").trainer.test(model, verbose=False)
    assert (model.num_envs, model.eval_episodes) == (32, 32)
    assert len(lit_drl.evaluate(model, 50).returns) == 50
    assert [env.is_closed for env in built] == [False]


def test_a_simulator_that_was_built_for_a_module_is_closed_with_it():
    env = IsaacLab()
    model = fit(on("PPO", lambda: env))
    assert not env.is_closed
    del model
    gc.collect()
    assert env.is_closed


def test_an_instance_is_neither_copied_nor_closed_and_eval_env_is_a_second():
    env, second = IsaacLab(), IsaacLab(num_envs=4)
    model = fit(on("PPO", env, eval_env=second, eval_episodes=6, total_timesteps=512))
    assert (len(env.taken), bool(second.taken)) == (16, True)
    assert copy.deepcopy(model).source is model.source
    with pytest.raises(ConfigError, match=r"batched simulator\. Pass a callable"):
        pickle.dumps(model.source)
    del model
    gc.collect()
    assert [env.is_closed, second.is_closed] == [False, False]


def test_a_registered_id_loads_and_trains_on():
    gym.register("Batched-v0", IsaacLab)
    try:
        model = fit(on("PPO", "Batched-v0", env_kwargs={"num_envs": 8}), callbacks=[SaveAt(512)])
        assert model.num_envs == 8
        loaded = lit_drl.load("middle.ckpt")
        assert lit_drl.evaluate(loaded, 8).returns == lit_drl.evaluate(model, 8).returns
        assert fit(loaded, "middle.ckpt").timesteps == 1024
    finally:
        del gym.registry["Batched-v0"]


@pytest.mark.parametrize("name", ["PPO", "SAC", "Rainbow"])
def test_a_resume_restores_all_but_the_episodes_in_progress(name):
    def build():
        return on(name, partial(IsaacLab, actions=CHOICES if name == "Rainbow" else FORCES))

    class AtStart(L.Callback):
        def on_train_start(self, trainer, module):
            trainer.save_checkpoint("again.ckpt")

    fit(build(), callbacks=[SaveAt(512)])
    with pytest.warns(UserWarning, match="batched simulator is not saved"):
        first = fit(build(), "middle.ckpt", callbacks=[AtStart()])
    assert_same_weights(first, fit(build(), "middle.ckpt"))
    saved, again = (torch.load(path) for path in ("middle.ckpt", "again.ckpt"))
    assert_same_weights(saved["state_dict"], again["state_dict"])
    saved, again = (each["lit_drl"]["ranks"][0] for each in (saved, again))
    assert saved["rng"] == again["rng"]
    if name != "PPO":
        torch.testing.assert_close(saved["replay"]["segments"], again["replay"]["segments"])
        assert again["replay"]["storage"]["newest_row"]["done"].all(), "they were cut off"


@pytest.mark.parametrize("label", CONVENTIONS)
def test_evaluation_counts_whole_episodes_and_repeats_them(label):
    model = on("PPO", CONVENTIONS[label])
    played = lit_drl.evaluate(model, 40, seed=3)
    assert set(zip(played.returns, played.lengths, strict=True)) == {(0.25, 1), (1, 1), (-2, 2)}
    assert played == lit_drl.evaluate(model, 40, seed=3) != lit_drl.evaluate(model, 40, seed=4)
    assert set(lit_drl.evaluate(model, 40, max_steps=1).returns) == {0.25, 1, -3}


def test_an_episode_that_was_joined_late_is_not_counted():
    class Unstoppable(RslRl):
        max_episode_length = None

        def step(self, action):
            done = self.advance(action)
            self.begin(done)
            return self.get_observations(), self.reward, done, {}

    # Counting the rest of an episode would give more of 1 than of -2.
    returns = lit_drl.evaluate(on("PPO", partial(Unstoppable, num_envs=3000)), 3000).returns
    assert [returns.count(each) / 3000 for each in (0.25, 1, -2)] == pytest.approx([1 / 3] * 3, 0.1)


def test_a_simulator_without_a_reset_is_never_put_past_its_time_limit():
    class EndsAtTheLimit(RslRl):
        max_episode_length = 5

        def step(self, action):
            self.episode_length_buf += 1
            done = self.episode_length_buf == self.max_episode_length
            self.episode_length_buf *= ~done
            return self.get_observations(), self.reward, done, {}

    assert set(lit_drl.evaluate("random", 40, env=EndsAtTheLimit).lengths) == {5}


def test_returns_successes_and_info_keys_are_logged():
    keys = {"cost": "sum", "Episode_Reward/alive": "last"}
    logged = fit(on("PPO", IsaacLab, info_keys=keys, eval_episodes=32)).trainer.callback_metrics
    for stage in ("train", "val"):
        assert logged[f"{stage}/info/cost"] == pytest.approx(2 * logged[f"{stage}/return"])
        assert logged[f"{stage}/info/Episode_Reward/alive"] == 7
    played = lit_drl.evaluate(on("PPO", ManiSkill), 32)
    assert played.success_rate == sum(each != 0.25 for each in played.returns) / 32
    with pytest.warns(EnvWarning, match="without 'cots'"):
        fit(on("PPO", IsaacLab, info_keys=["cots"]))


def test_training_counts_every_episode_once():
    batches = Batches()
    model = fit(on("A2C", IsaacLab), callbacks=[batches])
    steps = torch.cat(batches.seen, 1)
    unfinished = ~steps["done"][:, -1]
    assert model.metrics.episodes == steps["done"].sum()
    assert model.metrics.total_score == steps["reward"].sum() + 3 * unfinished.sum()


def test_plain_policies_and_recordings():
    def policy(observation):
        assert observation["policy"].shape == (3,)
        return [5, 5]

    env = IsaacLab(num_envs=4)
    assert (
        lit_drl.evaluate(policy, 4, env=env).returns
        == lit_drl.evaluate("random", 4, env=env).returns
    )
    assert (env.taken[0] == 5).all()
    dataset = lit_drl.record("random", IsaacLab, 40)
    assert set(dataset.returns.tolist()) == {0.25, 1, -2}
    assert fit(on("SAC", IsaacLab, demonstrations=dataset)).updates


def test_the_users_random_numbers_and_the_envs_precision_are_left_alone():
    class Exact(IsaacLab):
        def step(self, action):
            assert (self.seen @ self.table).dtype == torch.float32
            return super().step(action)

    model = on("PPO", Exact, eval_episodes=4)
    before = torch.get_rng_state()
    fit(model, precision="bf16-mixed")
    assert torch.equal(before, torch.get_rng_state())


def test_a_memory_is_cleared_with_its_episode():
    batches = Batches()
    fit(on("PPO", ManiSkill, **GRU), callbacks=[batches])
    batch = batches.seen[0]
    assert torch.equal(batch["memory"][:, 1:].any(-1), ~batch["done"][:, :-1])
    assert set(batch["memory"][..., -1].unique().tolist()) == {0, -3}


@pytest.mark.parametrize("source", ["info", "observation"])
@pytest.mark.parametrize("name", ["DQN", "PPO"])
def test_action_masks_are_obeyed(name, source):
    class Masked(ManiSkill):
        def __init__(self):
            super().__init__(actions=Discrete(3))
            if source == "observation":
                self.single_observation_space = Dict(seen=STATES, action_mask=Box(0, 1, (3,)))

        def masked(self, seen, info):
            mask = torch.eye(3)[self.state] == 0
            if source == "info":
                return seen, info | {"action_mask": mask}
            return {"seen": seen, "action_mask": mask}, {}

        def reset(self, **arguments):
            return self.masked(*super().reset(**arguments))

        def step(self, action):
            assert (action != self.state).all()
            seen, *outcome, info = super().step(action)
            seen, info = self.masked(seen, info)
            return seen, *outcome, info

    assert fit(on(name, Masked, eval_episodes=4)).spaces.has_action_mask


@pytest.mark.parametrize(
    ("position", "fault", "message"),
    [
        (0, lambda seen: seen / 0, "The observation is NaN or infinite"),
        (0, lambda seen: seen[:, :2], r"shape \[32, 2\], but must have the shape \[32, 3\]"),
        (1, lambda reward: reward * torch.nan, "The reward is NaN or infinite"),
        (1, lambda reward: reward.mean(), "The reward is .* one number for each of the 32 envs"),
        (3, lambda _: None, "truncated is None"),
        (4, lambda _: 1 / 0, r"step\(\) raised ZeroDivisionError"),
    ],
)
def test_a_fault_is_named_before_anything_is_learnt_from_it(position, fault, message):
    class Faulty(ManiSkill):
        def step(self, action):
            result = list(super().step(action))
            if len(self.taken) == 20:
                result[position] = fault(result[position])
            return result

    model = on("PPO", Faulty)
    with pytest.raises(TrainingError, match=f"after 512 timesteps. Faulty: .*{message}"):
        fit(model)
    assert weights_of(model).isfinite().all()


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("PPO", {"subprocess_envs": True}, "batched already"),
        ("SAC", {"hindsight": True}, "hindsight needs a Gymnasium env"),
    ],
)
def test_what_needs_single_envs_is_refused(name, arguments, message):
    with pytest.raises(ConfigError, match=message):
        on(name, IsaacLab, **arguments)


def test_a_vector_env_that_gives_tensors_but_follows_gymnasium_otherwise():
    class NeedsArrays(ManiSkill):
        def step(self, action):
            *result, info = super().step(torch.from_numpy(action))
            pairs = zip(info["final_observation"], info["_final_observation"], strict=True)
            return *result, {"final_obs": [final if done else None for final, done in pairs]}

    fit(on("PPO", NeedsArrays, total_timesteps=32), callbacks=[batches := Batches()])
    assert (batches.seen[0]["next_observation"] == OBSERVATIONS[1]).all()


def test_a_vector_env_that_gives_tensors_still_takes_hindsight():
    class InTorch(gym.vector.SyncVectorEnv):
        device = "cpu"

        def reset(self, **arguments):
            observation, info = super().reset(**arguments)
            return {key: torch.tensor(x) for key, x in observation.items()}, info

    def make():
        return InTorch([Reach] * 2, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP)

    assert small("SAC", make).spaces.is_batched
    assert fit(small("SAC", make, hindsight=True, total_timesteps=32)).updates


def test_a_module_that_is_sent_to_another_process_builds_its_own():
    model = on("PPO", IsaacLab)
    sent = pickle.loads(pickle.dumps(model))
    assert_same_weights(fit(sent), fit(model))
    assert sent.source.tensor_env().env is not model.source.tensor_env().env


def test_a_curriculum_reaches_the_simulator_and_a_resume_repeats_it():
    class Harder(L.Callback):
        def on_train_start(self, trainer, module):
            module.envs.set_attr("gives_final", False)

    fit(on("PPO", IsaacLab), callbacks=[Harder(), SaveAt(512)])
    env = IsaacLab()
    with pytest.warns(EnvWarning, match="bootstraps from the one before"):
        fit(on("PPO", env), "middle.ckpt")
    assert not env.gives_final


@pytest.mark.parametrize("name", ["PPO", "SAC"])
def test_no_python_loop_runs_over_the_envs(name):
    def lines_run(num_envs):
        count, size = [0], num_envs * (4 if name == "SAC" else 16)

        def trace(frame, *_):
            count[0] += 1
            return trace if "lit_drl" in frame.f_code.co_filename else None

        budget = {"total_timesteps": 3 * size, "timesteps_per_epoch": 3 * size, "batch_size": size}
        replay = {"buffer_size": 3 * size, "learning_starts": 0} if name == "SAC" else {}
        model = on(name, partial(IsaacLab, num_envs=num_envs), **budget | replay)

        class Count(L.Callback):
            def on_train_start(self, *_):
                sys.settrace(trace)

            def on_train_end(self, *_):
                sys.settrace(None)

        fit(model, callbacks=[Count()])
        return count[0]

    lines_run(16)  # which imports and caches
    assert lines_run(500) == pytest.approx(lines_run(16), abs=100)
