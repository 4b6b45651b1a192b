"""TorchRL's envs. A batched one keeps its tensors, and a single one acts as a Gymnasium env."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.envs import (
    Compose,
    EnvBase,
    InitTracker,
    ParallelEnv,
    RewardSum,
    SerialEnv,
    StepCounter,
    TrajCounter,
    Transform,
    TransformedEnv,
    VecNorm,
    VecNormV2,
)

from lit_drl.envs.checks.faults import warn
from lit_drl.envs.layers import core_of
from lit_drl.envs.tensors import specs
from lit_drl.envs.tensors.base import Info, Outcome, TensorEnv
from lit_drl.envs.tensors.isolation import TorchStreams
from lit_drl.errors import ConfigError


def adapted(env: EnvBase) -> "BatchedTorchRL | SingleTorchRL":
    batched = BatchedTorchRL(env)
    return batched if batched.takes_a_batch() else SingleTorchRL(batched)


def name_of(env: EnvBase) -> str:
    core = core_of(env)
    return vars(core).get("env_name") or type(core).__name__


def may_be_batched(env: Any) -> bool:
    return isinstance(env, EnvBase) and bool(env.batch_size or not env.batch_locked)


def with_transform(env: EnvBase, transform: Transform) -> EnvBase:
    """Neither is changed. A transform can belong to one env only, so it is copied."""
    if not isinstance(env, EnvBase):
        raise ConfigError(f"{type(transform).__name__} is a transform, and needs a TorchRL env.")
    return TransformedEnv(env, transform.clone(), auto_unwrap=False)


class BatchedTorchRL(TensorEnv):
    """The observation is a Dict of the observation spec's keys, less the transforms' counters."""

    def __init__(self, env: EnvBase) -> None:
        super().__init__(env, env.device or env.full_reward_spec[env.reward_keys[0]].device)
        transforms = list(_transforms_of(env))
        _refuse_unsupported(env, transforms)
        _warn_of_statistics_in_copies(core_of(env))
        observed = env.full_observation_spec_unbatched
        self.single_observation_space = specs.observation_space(observed, _counters(transforms))
        self._actions = specs.Actions(env.full_action_spec_unbatched)
        self.single_action_space = self._actions.space
        self.num_envs = env.batch_size.numel() if env.batch_size or env.batch_locked else None
        counters = [each for each in transforms if isinstance(each, StepCounter) and each.max_steps]
        self._step_counter = counters[0] if counters else None
        self.time_limit = min((each.max_steps for each in counters), default=None)

    def takes_a_batch(self) -> bool:
        """An env that keeps its state in the TensorDict, as Pendulum does, may take any number."""
        if self.env.batch_size or self.env.batch_locked:
            return bool(self.env.batch_size)
        try:
            with TorchStreams(self.device).in_use():
                stepped = self.env.rand_step(self.env.reset(self._blank(2)))
            return stepped["next", self.env.reward_key].numel() == 2
        except Exception as error:
            warn(
                f"{name_of(self.env)} is stepped one env at a time, since a batch "
                f"raised {type(error).__name__}: {error} To step them together, make "
                "BatchSizeTransform its first transform."
            )
            self.num_envs = 1
            return False

    def reset(self, seed: int | None, num_envs: int) -> tuple[Any, Info, Tensor | None]:
        if seed is not None:
            self.env.set_seed(seed)
        self._state = self.env.reset(None if self.num_envs else self._blank(num_envs))
        return (flat := _flat(self._state)), flat, None

    def step(self, action: Any) -> Outcome:
        stepped, self._state = self.env.step_and_maybe_reset(self._with(action))
        following = _flat(self._state)
        return self._outcome(stepped)._replace(observation=following, info=following)

    def step_without_reset(self, action: Any) -> Outcome:
        stepped = self.env.step(self._with(action))
        self._state = self.env.step_mdp(stepped)
        return self._outcome(stepped)

    def episode_steps(self) -> Tensor | None:
        if self._step_counter is None:
            return None
        return self._state.get(self._step_counter.step_count_keys[0], None)

    @property
    def unwrapped(self) -> EnvBase:
        return core_of(self.env)

    def close(self) -> None:
        self.env.close(raise_if_closed=False)

    def _blank(self, num_envs: int) -> TensorDict:
        return TensorDict(batch_size=[num_envs], device=self.env.device)

    def _with(self, action: Any) -> TensorDictBase:
        return self._state.update(self._actions.entries(action, self._state.batch_size))

    def _outcome(self, stepped: TensorDictBase) -> Outcome:
        final = _flat(stepped["next"])
        terminated, done = (final[key].reshape(-1).clone() for key in ("terminated", "done"))
        reward = final[self.env.reward_key]
        return Outcome(final, final, reward, terminated, done | terminated, final, final)


class SingleTorchRL(gym.Env):
    """So it has all that a Gymnasium env has: copies, workers and an exact resume."""

    def __init__(self, batch_of_one: BatchedTorchRL) -> None:
        self._batch, self._streams = batch_of_one, TorchStreams(batch_of_one.device)
        self.torchrl_env = batch_of_one.env
        self.spec = EnvSpec("TorchRL", max_episode_steps=batch_of_one.time_limit)
        self.observation_space: Any = batch_of_one.single_observation_space
        self.action_space = batch_of_one.single_action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None:
            self._streams.seed(seed)
        with self._streams.in_use():
            return self._split(self._batch.reset(seed, 1)[0])

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        with self._streams.in_use():
            outcome = self._batch.step_without_reset(specs.as_tensors(action, self._batch.device))
        observation, info = self._split(outcome.observation)
        terminated = bool(outcome.terminated)
        truncated = bool(outcome.done) and not terminated
        return observation, float(outcome.reward), terminated, truncated, info

    def close(self) -> None:
        self._batch.close()

    def _split(self, batch: TensorDictBase) -> tuple[dict[str, Any], dict[str, Any]]:
        """The observation, and every other entry as the info."""
        entries = specs.as_arrays(batch[0])
        return {key: entries.pop(key) for key in self.observation_space}, entries


def _flat(tensordict: TensorDictBase) -> TensorDictBase:
    return tensordict if tensordict.ndim == 1 else tensordict.reshape(-1)


def _transforms_of(env: Any) -> Iterator[Transform]:
    if isinstance(env, Compose):
        for inner in env.transforms:
            yield from _transforms_of(inner)
    elif isinstance(env, TransformedEnv):
        yield from _transforms_of(env.base_env)
        yield from _transforms_of(env.transform)
    elif isinstance(env, Transform):
        yield env


def _counters(transforms: list[Transform]) -> list[Any]:
    """Their keys. Inside a SerialEnv or a ParallelEnv, only the usual names tell them."""
    keys = ["step_count", "is_init", "episode_reward", "traj_count"]
    for transform in transforms:
        if isinstance(transform, StepCounter):
            keys += transform.step_count_keys
        elif isinstance(transform, InitTracker):
            keys += transform.init_keys
        elif isinstance(transform, RewardSum | TrajCounter):
            keys += transform.out_keys
    return keys


def _refuse_unsupported(env: EnvBase, transforms: list[Transform]) -> None:
    rewards = env.full_reward_spec_unbatched
    sizes = [rewards[key].shape.numel() for key in env.reward_keys]
    if sizes != [1] or "done" not in env.done_keys:
        raise ConfigError(
            f"{name_of(env)} has the rewards {env.reward_keys}, of {sum(sizes)} numbers. Sum "
            "them into one with LineariseRewards. For several agents, pass a PettingZoo env."
        )
    for each in transforms:
        if isinstance(each, VecNorm | VecNormV2) and not each.frozen:
            raise ConfigError(
                f"{type(each).__name__} keeps its statistics inside the env, where checkpoints "
                "and exports cannot use them. Remove it, since modules normalise observations and "
                "rewards themselves, or freeze() it."
            )


def _warn_of_statistics_in_copies(core: EnvBase) -> None:
    """Only their descriptions can be read, which name a transform but not whether it is frozen."""
    if not isinstance(core, SerialEnv | ParallelEnv):
        return
    copies = core.meta_data if isinstance(core.meta_data, list) else [core.meta_data]
    if any("VecNorm" in each.env_str for each in copies):
        warn(
            f"The envs in this {type(core).__name__} have VecNorm, whose statistics checkpoints "
            "and exports cannot use. Unless it is frozen, remove it: modules normalise "
            "observations and rewards themselves."
        )
