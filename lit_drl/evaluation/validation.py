"""Validation and testing: the same episodes every time, divided among the ranks."""

from itertools import chain
from typing import Any

import numpy as np

from lit_drl.acting.agent import Agent
from lit_drl.envs.episodes import EpisodeTable
from lit_drl.evaluation.envs import EvaluationEnvs
from lit_drl.evaluation.episodes import envs_for, play_episodes
from lit_drl.evaluation.games import rating
from lit_drl.evaluation.info import info_means
from lit_drl.ranks import Ranks

EPISODES_WHEN_OFF = 10  # for a call of validate() or test() with eval_episodes=0


class Validation:
    """Keeps its envs until `close`."""

    def __init__(self) -> None:
        self._envs: EvaluationEnvs | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Validation, ()  # the envs are not copied with the module

    def play(
        self,
        agent: Agent,
        episodes: int,
        ranks: Ranks,
        stream: list[int],
        prefix: str,
        has_successes: bool,
    ) -> dict[str, float]:
        own = []
        if own_share := len(range(ranks.index, episodes or EPISODES_WHEN_OFF, ranks.size)):
            # The seed never changes, so two scores differ only if the policies do.
            self._envs = self._envs or envs_for(agent, agent.eval_source, own_share, stream)
            rng = None if agent.eval_deterministic else np.random.default_rng([*stream, 1])
            own = play_episodes(agent, self._envs, own_share, stream, agent.eval_max_steps, rng)
        played = list(chain(*ranks.gather(own)))
        means = info_means(prefix, EpisodeTable.of(played), has_successes) | rating(prefix, played)
        return means | {
            f"{prefix}/return": float(np.mean([episode.score for episode in played])),
            f"{prefix}/episode_length": float(np.mean([episode.length for episode in played])),
        }

    def close(self) -> None:
        if self._envs is not None:
            self._envs.close()
        self._envs = None
