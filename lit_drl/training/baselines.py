"""Statistics for REINFORCE that do not depend on the episode that they are applied to.

One that did would bias the gradient. For example, an episode's own mean return depends on the
actions taken in it.
"""

from typing import Any

import torch
from torch import Tensor

from lit_drl.functional.policy import sums_without_own_episode
from lit_drl.ranks import Ranks

DECAY = 0.9  # of the moving average of the mean square, per iteration
LARGEST_RATIO = 10.0  # of an iteration's standard deviation to the one that it is divided by


class OtherEpisodes:
    def __init__(self) -> None:
        self._earlier: dict[str, Tensor] = {}

    def ratio(
        self, numerator: Tensor, denominator: Tensor, episode: Tensor, ranks: Ranks
    ) -> Tensor:
        """For each step, Σ numerator / Σ denominator over the other episodes of all ranks.

        An episode that is alone in its iteration uses the previous iteration, or 0 in the first.
        """
        terms = torch.stack([numerator, denominator], 1)
        totals = ranks.mean(terms.sum(0)) * ranks.size
        others = sums_without_own_episode(terms, episode, totals)
        if ranks.size == 1:
            before = self._earlier.get("totals", torch.zeros(2)).to(totals.device)
            others = torch.where(episode[-1] == 0, before, others)
        self._earlier["totals"] = totals
        # Below this, what is left of the denominator is rounding error.
        is_known = others[:, 1] > 1e-5 * totals[1]
        return torch.where(is_known, others[:, 0] / others[:, 1], 0)

    def deviation(self, centred: Tensor, ranks: Ranks) -> Tensor:
        """The standard deviation of earlier iterations, if any, unless this one's is far larger."""
        count = centred.new_full((), len(centred))
        total, count = ranks.mean(torch.stack([centred.square().sum(), count]))
        square = total / count
        usual = self._earlier.get("square", square).to(square.device)
        self._earlier["square"] = square.lerp(usual, DECAY)
        return torch.maximum(usual.sqrt(), square.sqrt() / LARGEST_RATIO) + 1e-8

    def state_dict(self) -> dict[str, Any]:
        return {name: value.cpu() for name, value in self._earlier.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._earlier = dict(state)
