"""Validation and testing: greedy episodes, shared out among the ranks."""

from itertools import chain

import numpy as np

from lit_drl.training.acting import Agent
from lit_drl.training.evaluation import play_episodes
from lit_drl.training.ranks import Ranks

EPISODES_WHEN_OFF = 10  # validate() or test() was called by name, though a fit would play none


class Validation:
    def play(
        self, agent: Agent, episodes: int, ranks: Ranks, seed: list[int], prefix: str
    ) -> dict[str, float]:
        own_share = len(range(ranks.index, episodes or EPISODES_WHEN_OFF, ranks.size))
        own = play_episodes(agent, agent.source, own_share, seed, agent.eval_max_steps)
        scores, lengths = zip(*chain(*ranks.gather(own)), strict=True)
        return {
            f"{prefix}/return": float(np.mean(scores)),
            f"{prefix}/episode_length": float(np.mean(lengths)),
        }
