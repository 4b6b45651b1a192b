"""Playing whole episodes into a dataset."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lit_drl import checks
from lit_drl.acting.agent import Agent
from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.datasets.episodes import Episode, StepsBuilder, by_episode
from lit_drl.datasets.validation import validated
from lit_drl.envs.arguments import for_evaluation, require_spaces
from lit_drl.envs.backends.atari import AtariOptions
from lit_drl.envs.backends.gymnasium_simulator import GymnasiumSimulator
from lit_drl.envs.factory import describe, open_simulator
from lit_drl.envs.layers import is_pettingzoo
from lit_drl.envs.open_env import OpenEnv
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import Env, EnvSource, Wrapper
from lit_drl.errors import ConfigError
from lit_drl.evaluation.episodes import STEPS_WITHOUT_A_TIME_LIMIT, envs_for
from lit_drl.evaluation.policies import (
    Chooser,
    PlainPolicy,
    max_set_size_for,
    module_chooser,
    plain_chooser,
)
from lit_drl.functional.arrays import to_numpy


def record(
    policy: Agent | PlainPolicy,
    env: Env | None = None,
    episodes: int = 10,
    seed: int = 0,
    *,
    deterministic: bool | None = None,
    max_steps: int | None = None,
    env_kwargs: dict[str, Any] | None = None,
    wrappers: Sequence[Wrapper] | None = None,
    max_set_size: int | None = None,
) -> OfflineDataset:
    """Play whole episodes, and keep them. With the same seed, they are those of `evaluate`.

    Args:
        policy: Any algorithm, trained or loaded. Or a function from one observation, as the env
            gives it, to an action. Or "random", which obeys action masks.
        env: Default: the one that the module validates in. A function or "random" needs it.
        episodes: How many to play.
        seed: Decides the episodes, and the actions if they are not deterministic.
        deterministic: A module takes its greedy action, or else explores as in training.
            Default: the module's `eval_deterministic`.
        max_steps: Cuts off an episode. Default: the module's `eval_max_steps`, or the env's time
            limit, or 10,000.
        env_kwargs: For the env's constructor. Without `env`, they are added to the module's.
        wrappers: Around the env. Without `env`, they replace the module's.
        max_set_size: The most items in a Sequence observation, for a function or "random". A
            module has its own.
    """
    count, seed = checks.count("episodes", episodes), checks.count("seed", seed, 0)
    cap = None if max_steps is None else checks.count("max_steps", max_steps)
    size = max_set_size_for(policy, max_set_size)
    source = _source(policy, env, env_kwargs, wrappers, size)
    rng = np.random.default_rng([seed, 1])
    if isinstance(policy, Agent):
        if source is not policy.eval_source:
            require_spaces(source, policy.spaces)
        is_greedy = checks.default(deterministic, policy.eval_deterministic)
        new_chooser = partial(module_chooser, policy, None if is_greedy else rng)
        spaces, builder = policy.spaces, StepsBuilder(*_gymnasium_spaces(source), size)
        with (
            closing(envs_for(policy, source, count, [seed])) as envs,
            envs.started([seed], policy.open_loader()) as simulator,
            policy.evaluating(),
        ):
            _play(new_chooser, simulator, builder, count, seed, cap or policy.eval_max_steps)
    else:
        checks.only_with("a module as the policy", False, deterministic=deterministic)
        choose = plain_chooser(policy, rng)
        spaces = describe(source, looks_for_codes=False)
        builder = StepsBuilder(*_gymnasium_spaces(source), size)
        with open_simulator(source, spaces, 1, [seed]) as simulator:
            _play(lambda: choose, simulator, builder, count, seed, cap)
    steps = replace(builder.finish(), mask_source=spaces.mask_source)
    name = f"The recording of {source.name}"
    return OfflineDataset(validated(steps, name, by_episode(name, steps.episode_starts)), name)


def _source(
    policy: Any, env: Env | None, kwargs: Any, wrappers: Any, max_set_size: int | None
) -> EnvSource:
    if env is not None:
        kwargs, wrappers = checks.default(kwargs, {}), checks.default(wrappers, ())
        return EnvSource(env, kwargs, wrappers, alone=True, max_set_size=max_set_size)
    own = policy.eval_source if isinstance(policy, Agent) else None
    if own is None:
        raise ConfigError(
            'Give an env to record in, as in env="CartPole-v1". Only a module that has one needs '
            "none. To record a checkpoint, pass lit_drl.load(path)."
        )
    return for_evaluation(own, None, kwargs, wrappers)


def _gymnasium_spaces(source: EnvSource) -> tuple[Any, Any]:
    """With the bounds that `Spaces` does not keep."""
    if options := AtariOptions.of(source):
        envs = options.make(1)
        return envs.single_observation_space, envs.single_action_space
    with closing(OpenEnv(source, seed=0)) as opened:
        if is_pettingzoo(opened.env):
            raise ConfigError(f"A dataset has one agent, but {source.name} has several.")
        return opened.observation_space, opened.action_space


def _play(
    new_chooser: Callable[[], Chooser],
    simulator: Simulator,
    builder: StepsBuilder,
    episodes: int,
    seed: int,
    max_steps: int | None,
) -> None:
    """In the rounds that evaluation plays, so that short episodes are not favoured."""
    limit = max_steps or simulator.time_limit or STEPS_WITHOUT_A_TIME_LIMIT
    seeds_itself = isinstance(simulator, GymnasiumSimulator) and simulator.num_envs == 1
    for played in range(0, episodes, simulator.num_envs):
        if played and (not seeds_itself or simulator.lengths.any()):
            simulator.restart([seed], skip=played)
        for episode in _play_round(new_chooser(), simulator, episodes - played, limit):
            builder.add(episode)


def _play_round(
    choose: Chooser, simulator: Simulator, wanted: int, limit: int
) -> Iterator[Episode]:
    """Every env starts an episode here, and what it plays after that one does not count."""
    playing = np.arange(simulator.num_envs) < wanted
    lengths, terminated = np.zeros(len(playing), np.int64), np.zeros_like(playing)
    observations, masks = [simulator.observation], [simulator.action_mask]
    actions: list[np.ndarray] = []
    rewards: list[np.ndarray] = []
    while playing.any() and len(actions) < limit:
        action = to_numpy(choose(simulator))
        step = simulator.step(action)
        observations.append(step.next_observation)
        masks.append(step.next_action_mask)
        actions.append(simulator.spaces.action.decode(action))
        rewards.append(step.score)
        lengths += playing
        terminated |= playing & step.restarted & step.terminated
        playing &= ~step.restarted
    simulator.finished = []

    def of(env: int, batches: list[Any], extra: int = 0) -> np.ndarray:
        return np.array([batch[env] for batch in batches[: lengths[env] + extra]])

    for env in np.flatnonzero(lengths).tolist():
        yield Episode(
            simulator.spaces.observation.decode(of(env, observations, 1)),
            simulator.spaces.action.unpack(of(env, actions)),
            of(env, rewards),
            None if masks[0] is None else of(env, masks, 1),
            bool(terminated[env]),
        )
