"""Playing whole episodes, apart from training."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import fmean, pstdev
from typing import Any

import numpy as np

from lit_drl import checks
from lit_drl.acting.agent import Agent
from lit_drl.acting.players import Load, ModulePlayer, player_for
from lit_drl.envs.agents.simulator import AgentSimulator
from lit_drl.envs.arguments import require_spaces
from lit_drl.envs.backends.gymnasium_simulator import GymnasiumSimulator
from lit_drl.envs.backends.tensor_simulator import TensorSimulator
from lit_drl.envs.checks.step_checks import SUCCESS
from lit_drl.envs.episodes import Episode, EpisodeTable
from lit_drl.envs.factory import describe, open_simulator
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import Env, EnvSource
from lit_drl.errors import ConfigError
from lit_drl.evaluation.envs import EvaluationEnvs
from lit_drl.evaluation.games import play_team
from lit_drl.evaluation.policies import (
    Chooser,
    PlainPolicy,
    max_set_size_for,
    module_chooser,
    plain_chooser,
)
from lit_drl.functional.arrays import to_numpy

STEPS_WITHOUT_A_TIME_LIMIT = 10_000
MOST_ENVS = 10


@dataclass(frozen=True)
class Evaluation:
    """The scores of whole episodes, in the env's own units.

    Attributes:
        returns: Of each episode.
        lengths: Of each episode.
        success_rate: None unless the env gives `is_success`.
        info: For each of `info_keys`, each episode's last value, sum or mean. With several
            agents, also each one's returns, and any wins, draws and losses.
    """

    returns: list[float]
    lengths: list[int]
    success_rate: float | None = None
    info: dict[str, list[float]] = field(default_factory=dict)

    @property
    def mean(self) -> float:
        return fmean(self.returns)

    @property
    def std(self) -> float:
        return pstdev(self.returns)


def evaluate(
    policy: Agent | PlainPolicy | None = None,
    episodes: int = 10,
    seed: int = 0,
    *,
    deterministic: bool | None = None,
    max_steps: int | None = None,
    env: Env | None = None,
    info_keys: Any = None,
    max_set_size: int | None = None,
    model: Agent | None = None,
) -> Evaluation:
    """Play whole episodes in new envs. With the same seed, every policy gets the same episodes.

    Args:
        policy: Any algorithm, trained or loaded. Or a function from one observation, as the env
            gives it, to an action. Or "random", which obeys action masks.
        episodes: How many to play.
        seed: Decides the episodes, and the actions if they are not deterministic.
        deterministic: A module takes its greedy action, or else explores as in training.
            Default: the module's `eval_deterministic`.
        max_steps: Cuts off an episode. Default: the module's `eval_max_steps`, or the env's time
            limit, or 10,000.
        env: Play in this env, just as given, instead of the one that the module validates in.
            A function or "random" needs it.
        info_keys: What to report of the env's `info`. Default: the module's.
        max_set_size: The most items in a Sequence observation, for a function or "random". A
            module has its own.
        model: Another name for `policy`.
    """
    if policy is not None and model is not None:
        raise ConfigError("model is another name for policy. Give only one of them.")
    player: Any = model if policy is None else policy
    count, seed = checks.count("episodes", episodes), checks.count("seed", seed, 0)
    cap = None if max_steps is None else checks.count("max_steps", max_steps)
    size = max_set_size_for(player, max_set_size)
    if not isinstance(player, Agent):
        if env is None:
            raise ConfigError(
                'A function or "random" needs an env, as in env="CartPole-v1". To evaluate a '
                "checkpoint, pass lit_drl.load(path)."
            )
        keys = checks.default(info_keys, ())
        source = EnvSource(env, info_keys=keys, alone=True, max_set_size=size)
        return evaluate_plain(player, source, count, [seed], cap)
    source = player.eval_source
    if info_keys is not None:
        source = replace(source, info_keys=info_keys)
    if env is not None:
        source = EnvSource(
            env, info_keys=source.info_keys, alone=True, roles=source.roles, max_set_size=size
        )
        require_spaces(source, player.spaces)
    is_greedy = checks.default(deterministic, player.eval_deterministic)
    rng = None if is_greedy else np.random.default_rng([seed, 1])
    with closing(envs_for(player, source, count, [seed])) as envs:
        played = play_episodes(player, envs, count, [seed], cap or player.eval_max_steps, rng)
    return _summary(played)


def evaluate_plain(
    policy: PlainPolicy,
    source: EnvSource,
    episodes: int,
    seed: list[int],
    max_steps: int | None,
    load: Load | None = None,
) -> Evaluation:
    """In one env, so that a function with a state of its own sees one episode at a time."""
    choose = plain_chooser(policy, np.random.default_rng([*seed, 1]))
    with open_simulator(source, describe(source, looks_for_codes=False), 1, seed) as simulator:
        if isinstance(simulator, AgentSimulator):
            ours, limit = player_for(policy, load), max_steps or STEPS_WITHOUT_A_TIME_LIMIT
            return _summary(play_team(ours, load, simulator, episodes, seed, limit))
        return _summary(_play(lambda: choose, simulator, episodes, seed, max_steps))


def envs_for(model: Agent, source: EnvSource, episodes: int, seed: list[int]) -> EvaluationEnvs:
    rounds = math.ceil(episodes / MOST_ENVS)
    return EvaluationEnvs(source, model.spaces, math.ceil(episodes / rounds), seed)


def play_episodes(
    model: Agent,
    envs: EvaluationEnvs,
    episodes: int,
    seed: list[int],
    max_steps: int | None,
    rng: np.random.Generator | None = None,
) -> list[Episode]:
    """Greedily, or exploring with `rng`. The episodes depend on `seed` alone."""
    with envs.started(seed, model.open_loader()) as simulator, model.evaluating():
        if isinstance(simulator, AgentSimulator):
            ours, limit = ModulePlayer(model, rng is None), max_steps or STEPS_WITHOUT_A_TIME_LIMIT
            return play_team(ours, model.load_opponent, simulator, episodes, seed, limit)
        return _play(partial(module_chooser, model, rng), simulator, episodes, seed, max_steps)


def _play(
    new_chooser: Callable[[], Chooser],
    simulator: Simulator,
    episodes: int,
    seed: list[int],
    max_steps: int | None,
) -> list[Episode]:
    """In rounds of one episode for each env: taking the first to end would favour short ones."""
    played: list[Episode] = []
    limit = max_steps or simulator.time_limit or STEPS_WITHOUT_A_TIME_LIMIT
    # A single env, which may be a robot, is not reset twice: it has its next episode's seed.
    seeds_itself = isinstance(simulator, GymnasiumSimulator) and simulator.num_envs == 1
    while len(played) < episodes:
        if played and (not seeds_itself or simulator.lengths.any()):
            simulator.restart(seed, skip=len(played))
        played += _play_round(new_chooser(), simulator, episodes - len(played), limit)
    return played


def _play_round(choose: Chooser, simulator: Simulator, wanted: int, limit: int) -> list[Episode]:
    """Every env starts an episode here, and what it plays after that one does not count."""
    if isinstance(simulator, TensorSimulator):
        return simulator.play_round(choose, wanted, limit)
    playing = np.arange(simulator.num_envs) < wanted
    episodes: dict[int, Episode] = {}
    for _ in range(limit):
        simulator.finished = []
        step = simulator.step(to_numpy(choose(simulator)))
        ended = zip(step.restarted.nonzero()[0].tolist(), simulator.finished, strict=True)
        episodes |= {env: episode for env, episode in ended if playing[env]}
        playing &= ~step.restarted
        if not playing.any():
            break
    else:
        episodes |= simulator.episodes_so_far(playing)
    return [episodes[env] for env in sorted(episodes)]


def _summary(played: list[Episode]) -> Evaluation:
    info = EpisodeTable.of(played).info
    successes = info.pop(SUCCESS, None)
    return Evaluation(
        [episode.score for episode in played],
        [episode.length for episode in played],
        None if successes is None else sum(successes) / len(played),
        {key.removeprefix("/"): values for key, values in info.items()},
    )
