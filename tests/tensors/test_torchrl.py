"""TorchRL's own envs, transforms and specs."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces
from tensordict import TensorDict
from torchrl import data
from torchrl.envs import (
    BatchSizeTransform,
    Compose,
    EnvBase,
    GymEnv,
    InitTracker,
    ParallelEnv,
    PendulumEnv,
    RewardScaling,
    RewardSum,
    SerialEnv,
    StepCounter,
    TransformedEnv,
    VecNormV2,
)

import lit_drl
from lit_drl.cli.main import main
from lit_drl.envs.checks.faults import EnvWarning
from lit_drl.envs.tensors import specs
from lit_drl.errors import ConfigError
from tests.helpers import ALL, CONTINUOUS, Batches, SaveAt, assert_same_weights, fit, small

pytestmark = pytest.mark.filterwarnings("ignore:.*vector of.*")


def pendulum(*transforms, steps=5):
    return TransformedEnv(PendulumEnv(), Compose(*transforms, StepCounter(steps)))


def cartpole():
    counters = StepCounter(5), RewardSum(), InitTracker()
    return TransformedEnv(GymEnv("CartPole-v1"), Compose(RewardScaling(0, 10), *counters))


def keys_of(model):
    return [part.name for part in model.spaces.observation.parts]


@pytest.mark.parametrize("name", ALL)
@pytest.mark.wide(one_in=4)
def test_every_module_trains_in_one(name):
    env = pendulum if name in CONTINUOUS else cartpole
    if name == "QLearning":
        env = partial(GymEnv, "FrozenLake-v1", categorical_action_encoding=True)
    assert fit(small(name, env, total_timesteps=32)).updates


@pytest.mark.parametrize(
    ("make", "is_batched"),
    [
        (lambda: cartpole, False),
        (cartpole, False),
        (lambda: SerialEnv(2, cartpole), True),
        (lambda: partial(SerialEnv, 2, cartpole), True),
        pytest.param(lambda: partial(ParallelEnv, 2, cartpole), True, marks=pytest.mark.slow),
    ],
)
def test_transforms_apply_and_their_counters_are_not_observed(make, is_batched):
    batches = Batches()
    model = small("PPO", make(), total_timesteps=32, eval_episodes=2, info_keys=["episode_reward"])
    logged = fit(model, callbacks=[batches]).trainer.callback_metrics
    assert (keys_of(model), model.spaces.is_batched) == (["observation"], is_batched)
    assert logged["train/return"] == logged["val/return"] == logged["val/info/episode_reward"] == 50
    (batch,) = batches.seen
    assert (batch["done"].sum(), batch["terminated"].sum()) == (6, 0)
    is_reset = (batch["next_observation"][:, :-1] != batch["observation"][:, 1:]).any(-1)
    assert torch.equal(is_reset, batch["done"][:, :-1]), "final observations are the true ones"


def test_a_single_env_resumes_exactly_and_leaves_the_global_generator_alone():
    class Seeding(PendulumEnv):
        batch_locked = True

        def _set_seed(self, seed):
            self.rng = torch.manual_seed(seed) if self.rng else torch.Generator()

    def build():
        return small("PPO", partial(Seeding, seed=0), wrappers=[StepCounter(7)], total_timesteps=96)

    whole, before = build(), torch.get_rng_state()
    fit(whole, callbacks=[SaveAt(32)])
    assert not whole.spaces.is_batched
    assert torch.equal(before, torch.get_rng_state())
    assert_same_weights(whole, fit(build(), "middle.ckpt"))


@pytest.mark.parametrize("transforms", [(), (BatchSizeTransform(batch_size=[6]),)])
def test_pendulum_is_stepped_as_one_batch(transforms):
    batches, env = Batches(), pendulum(*(each.clone() for each in transforms))
    model = fit(small("PPO", env, num_envs=6, eval_episodes=9), callbacks=[batches])
    assert model.spaces.is_batched
    assert batches.seen[0].shape == (6, 16)
    assert model.trainer.callback_metrics["val/episode_length"] == 5
    assert -2 <= model.act(pendulum().reset()).item() <= 2


def test_transforms_that_take_no_batch_are_named_and_still_work():
    with pytest.warns(EnvWarning, match="BatchSizeTransform"):
        model = fit(small("A2C", lambda: pendulum(RewardSum()), total_timesteps=32))
    assert model.metrics.episodes == 6


def test_long_episodes_are_staggered_and_the_shortened_ones_are_not_logged():
    batches = Batches()
    settings = {"num_envs": 50, "rollout_length": 100, "total_timesteps": 10_000}
    model = fit(small("A2C", pendulum(steps=100), **settings), callbacks=[batches])
    assert batches.seen[0]["done"].any(0).sum() > 25
    assert model.trainer.callback_metrics["train/episode_length"] == 100
    assert 50 <= model.metrics.episodes < 55


def test_statistics_inside_the_env_are_refused_unless_frozen():
    env = TransformedEnv(GymEnv("CartPole-v1"), VecNormV2(in_keys=["observation"]))
    with pytest.raises(ConfigError, match="VecNormV2 keeps its statistics"):
        small("PPO", env, num_envs=1)
    env.rollout(5)
    env.transform.freeze()
    assert fit(small("PPO", env, num_envs=1, total_timesteps=16)).updates


def normalized_cartpole():
    return TransformedEnv(GymEnv("CartPole-v1"), VecNormV2(in_keys=["observation"]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: SerialEnv(2, normalized_cartpole),
        lambda: SerialEnv(2, [normalized_cartpole, partial(normalized_cartpole)]),
        lambda: TransformedEnv(SerialEnv(2, normalized_cartpole), StepCounter(5)),
        pytest.param(lambda: ParallelEnv(2, normalized_cartpole), marks=pytest.mark.slow),
    ],
)
def test_statistics_inside_the_copies_of_a_batch_get_a_warning(make):
    with pytest.warns(EnvWarning, match="Env have VecNorm"):
        small("PPO", make)


def test_several_rewards_are_refused():
    env = PendulumEnv()
    env.reward_spec = data.Unbounded((3,))
    with pytest.raises(ConfigError, match="LineariseRewards"):
        small("PPO", env)


@pytest.mark.parametrize(
    ("spec", "space"),
    [
        (data.Bounded(-1, 3, (2,), dtype=torch.float64), spaces.Box(-1, 3, (2,))),
        (data.Unbounded(()), spaces.Box(-np.inf, np.inf, ())),
        (data.Bounded(2, 5, (1,), dtype=torch.int64), spaces.Discrete(4, start=2)),
        (data.Categorical(4), spaces.Discrete(4)),
        (data.Categorical(4, (1,)), spaces.Discrete(4)),
        (data.Categorical(4, (3,)), spaces.MultiDiscrete([4, 4, 4])),
        (data.OneHot(3), spaces.Discrete(3)),
        (data.OneHot(3, (2, 3)), spaces.MultiDiscrete([3, 3])),
        (data.MultiOneHot([2, 3]), spaces.MultiDiscrete([2, 3])),
        (data.MultiCategorical([2, 3]), spaces.MultiDiscrete([2, 3])),
        (data.Binary(3), spaces.MultiBinary([3])),
    ],
)
def test_an_action_spec_is_a_space_whose_actions_it_takes(spec, space):
    actions = specs.Actions(data.Composite(action=spec))
    assert actions.space == space
    space.seed(0)
    batch = torch.tensor(np.array([space.sample() for _ in range(5)]))
    given = actions.entries(batch, torch.Size([5]))["action"]
    assert spec.expand(5, *spec.shape).is_in(given)
    indices = spec.to_categorical(given) if isinstance(spec, data.OneHot) else given
    assert torch.equal(indices.flatten().to(batch), batch.flatten())


def test_a_config_names_the_env_and_its_transforms(capsys):
    Path("pendulum.yaml").write_text(
        """
model:
  class_path: PPO
  init_args:
    env: torchrl.envs:PendulumEnv
    wrappers: [{class_path: StepCounter, init_args: {max_steps: 5}}]
    num_envs: 16
    total_timesteps: 256
    rollout_length: 16
trainer: {logger: false}
"""
    )
    main(["fit", "--config", "pendulum.yaml"])
    model = lit_drl.load(next(Path().rglob("last.ckpt")))
    assert (model.timesteps, lit_drl.evaluate(model, 3).lengths) == (256, [5, 5, 5])
    with pytest.raises(SystemExit):
        main(["check", "tests.tensors.simulators:Mjlab", "--steps", "20"])
    printed = " ".join(capsys.readouterr().out.split())
    for text in ("reads only actor", "simulator is not saved", "Fault tests.* bootstraps from"):
        assert re.search(text, printed)


def test_validation_leaves_training_time_for_whole_episodes():
    def epoch(**arguments):
        settings = {"num_envs": 10, "total_timesteps": 20_000} | arguments
        return lit_drl.PPO(pendulum(steps=100), **settings).timesteps_per_epoch

    assert epoch() == 4 * 100 * 10
    assert epoch(eval_episodes=0) == epoch(eval_env=pendulum()) == epoch(num_envs=1) < 4000
    model = small("A2C", pendulum(steps=100), total_timesteps=96, eval_episodes=1, eval_max_steps=1)
    with pytest.warns(UserWarning, match="never gets past step 48 of an episode of 100"):
        fit(model)


class Trader(EnvBase):
    """Pays for the dearer of two allowed goods, and for an amount near 30."""

    def __init__(self, *batch):
        super().__init__(batch_size=batch)
        mask = data.Binary(3, (*batch, 3), dtype=torch.bool)
        self.observation_spec = data.Composite(action_mask=mask, shape=batch)
        order = {"good": data.OneHot(3, (*batch, 3)), "amount": data.Bounded(0, 40, (*batch, 1))}
        self.action_spec = data.Composite(order=data.Composite(order, shape=batch), shape=batch)
        self.reward_spec = data.Unbounded((*batch, 1))

    def _reset(self, tensordict=None, **kwargs):
        allowed = torch.randint(3, (*self.batch_size, 1)) != torch.arange(3)
        return TensorDict({"action_mask": allowed}, self.batch_size)

    def _step(self, tensordict):
        good, amount = tensordict["order", "good"], tensordict["order", "amount"]
        assert not (good & ~tensordict["action_mask"]).any()
        reward = good.long().argmax(-1, keepdim=True) - (amount - 30).abs() / 10
        return self._reset().update({"reward": reward, "done": reward < 9})

    def _set_seed(self, seed):
        torch.manual_seed(seed)


def test_several_action_keys_are_one_nested_action():
    settings = {"lr": {"start": 0.03, "end": 0}, "rollout_length": 2, "batch_size": 64}
    model = fit(small("PPO", Trader(64), total_timesteps=4096, **settings))
    for allowed, best in (([1, 1, 0], 1), ([1, 0, 1], 2), ([0, 1, 1], 2)):
        order = model.act({"action_mask": allowed})["order"]
        assert (order["good"], order["amount"].item()) == (best, pytest.approx(30, abs=2))
    assert len(lit_drl.record(model, episodes=3)) == 3
    assert lit_drl.evaluate(model, 20, env=Trader).mean > 1.2
