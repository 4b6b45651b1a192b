"""Playing whole episodes, apart from training."""

from dataclasses import dataclass
from statistics import fmean, pstdev

import numpy as np
import torch

from lit_drl import checks
from lit_drl.envs.factory import describe, open_simulator
from lit_drl.envs.simulator import Episode
from lit_drl.envs.source import Env, EnvSource
from lit_drl.errors import ConfigError
from lit_drl.training.acting import Agent

STEPS_WITHOUT_A_TIME_LIMIT = 10_000
MOST_ENVS = 10


@dataclass(frozen=True)
class Evaluation:
    """Raw, whole-game scores."""

    returns: list[float]
    lengths: list[int]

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
        env: Play in this env, just as given, instead of the model's own.
    """
    checks.count("episodes", episodes)
    checks.count("seed", seed, 0)
    cap = model.eval_max_steps if max_steps is None else checks.count("max_steps", max_steps)
    source = model.source if env is None else EnvSource(env)
    if env is not None and (spaces := describe(source)) != model.spaces:
        raise ConfigError(f"{source.name} has {spaces}, but the model has {model.spaces}.")
    rng = None if deterministic else np.random.default_rng([seed, 1])
    played = play_episodes(model, source, int(episodes), [int(seed)], cap, rng)
    return Evaluation([episode.score for episode in played], [episode.length for episode in played])


def play_episodes(
    model: Agent,
    source: EnvSource,
    episodes: int,
    seed: list[int],
    max_steps: int | None,
    rng: np.random.Generator | None = None,
) -> list[Episode]:
    """In rounds of one episode an env: taking whichever end first would favour short ones."""
    if not episodes:
        return []
    rounds = -(-episodes // MOST_ENVS)
    num_envs = -(-episodes // rounds)
    played: list[Episode] = []
    with open_simulator(source, model.spaces, num_envs, seed) as simulator, model.evaluating():
        for round_index in range(rounds):
            if round_index:
                simulator.restart()
            scores, lengths = np.zeros(num_envs), np.zeros(num_envs, dtype=int)
            playing = np.arange(num_envs) < episodes - len(played)
            for _ in range(max_steps or simulator.time_limit or STEPS_WITHOUT_A_TIME_LIMIT):
                observation, mask = (
                    None if array is None else torch.from_numpy(array).to(model.device)
                    for array in (simulator.observation, simulator.action_mask)
                )
                assert observation is not None
                step = simulator.step(model.choose_action(observation, mask, rng).numpy(force=True))
                scores += playing * step.score
                lengths += playing
                playing &= ~step.restarted
                if not playing.any():
                    break
            played += map(Episode, scores.tolist(), lengths.tolist())
    return played[:episodes]
