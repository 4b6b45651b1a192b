"""Playing whole episodes, apart from training."""

import math
from contextlib import closing
from dataclasses import dataclass, field
from statistics import fmean, pstdev

import numpy as np
import torch

from lit_drl import checks
from lit_drl.acting.agent import Agent
from lit_drl.acting.recurrent_state import RecurrentState
from lit_drl.envs.arguments import require_spaces
from lit_drl.envs.checks.step_checks import SUCCESS
from lit_drl.envs.simulator import Episode, Simulator
from lit_drl.envs.source import Env, EnvSource
from lit_drl.evaluation.envs import EvaluationEnvs
from lit_drl.evaluation.info import info_values

STEPS_WITHOUT_A_TIME_LIMIT = 10_000
MOST_ENVS = 10


@dataclass(frozen=True)
class Evaluation:
    """Raw, whole-game scores.

    Attributes:
        returns: Of each episode.
        lengths: Of each episode.
        success_rate: None unless the env gives `is_success`.
        info: For each of `info_keys`, its value at each episode's end.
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
    model: Agent,
    episodes: int = 10,
    seed: int = 0,
    *,
    deterministic: bool = True,
    max_steps: int | None = None,
    env: Env | None = None,
) -> Evaluation:
    """Play whole episodes in new envs.

    Args:
        model: Any algorithm, trained or loaded.
        episodes: How many to play.
        seed: Decides the episodes, and the actions if they are not deterministic.
        deterministic: Take the greedy action, or explore as in training.
        max_steps: Cuts off an episode. Default: the model's `eval_max_steps`, or the env's time
            limit, or 10,000.
        env: Play in this env, just as given, instead of the one that the model validates in.
    """
    checks.count("episodes", episodes)
    checks.count("seed", seed, 0)
    cap = model.eval_max_steps if max_steps is None else checks.count("max_steps", max_steps)
    source = model.eval_source
    if env is not None:
        source = EnvSource(env, info_keys=source.info_keys, alone=True)
        require_spaces(source, model.spaces)
    rng = None if deterministic else np.random.default_rng([seed, 1])
    with closing(envs_for(model, source, int(episodes), [int(seed)])) as envs:
        played = play_episodes(model, envs, int(episodes), [int(seed)], cap, rng)
    info = info_values(played)
    successes = info.pop(SUCCESS, None)
    return Evaluation(
        [episode.score for episode in played],
        [episode.length for episode in played],
        None if successes is None else sum(successes) / len(played),
        info,
    )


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
    """In rounds of one episode an env: taking whichever end first would favour short ones."""
    played: list[Episode] = []
    with envs.started(seed, model.open_loader()) as simulator, model.evaluating():
        limit = max_steps or simulator.time_limit or STEPS_WITHOUT_A_TIME_LIMIT
        while len(played) < episodes:
            # A lone env, which may be a robot, has just been reset unless it was cut off.
            if played and (simulator.num_envs > 1 or simulator.lengths.any()):
                simulator.restart()
            played += _play_round(model, simulator, episodes - len(played), limit, rng)
    return played


def _play_round(
    model: Agent, simulator: Simulator, wanted: int, limit: int, rng: np.random.Generator | None
) -> list[Episode]:
    """Every env starts an episode here, and what it plays after that one does not count."""
    playing = np.arange(simulator.num_envs) < wanted
    episodes: dict[int, Episode] = {}
    recall = RecurrentState()
    for _ in range(limit):
        observation = torch.from_numpy(simulator.observation).to(model.device)
        allowed = simulator.action_mask
        mask = None if allowed is None else torch.from_numpy(allowed).to(model.device)
        simulator.finished = []
        if model.memory_width:
            memory = recall.before_step(model, simulator)
            action, recall.latest = model.choose_from_memory(observation, mask, rng, memory)
        else:
            action = model.choose_action(observation, mask, rng)
        step = simulator.step(action.numpy(force=True))
        ended = zip(step.restarted.nonzero()[0].tolist(), simulator.finished, strict=True)
        episodes |= {env: episode for env, episode in ended if playing[env]}
        playing &= ~step.restarted
        if not playing.any():
            break
    else:
        episodes |= simulator.episodes_so_far(playing)
    return [episodes[env] for env in sorted(episodes)]
