"""Truncated quantile critics."""

from typing import Any

from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.sac import SAC
from lit_drl.envs.source import Env
from lit_drl.functional.continuous import without_highest
from lit_drl.functional.distributional import quantile_loss


class TQC(SAC):
    """TQC: SAC whose critics learn quantiles, and whose target drops the highest of them.

    Args:
        num_quantiles: Of each critic.
        dropped_quantiles: For each critic. More makes the target more pessimistic.
    """

    def __init__(
        self, env: Env, *, num_quantiles: int = 25, dropped_quantiles: int = 2, **kwargs: Any
    ) -> None:
        self.num_quantiles = checks.count("num_quantiles", num_quantiles)
        dropped = checks.count("dropped_quantiles", dropped_quantiles, 0)
        self.dropped_quantiles = checks.at_most(
            "dropped_quantiles", dropped, "num_quantiles - 1", self.num_quantiles - 1
        )
        super().__init__(env, **kwargs)

    def critic_outputs(self) -> int:
        return self.num_quantiles

    def pessimistic(self, values: Tensor) -> Tensor:
        return without_highest(values, self.dropped_quantiles)

    def critic_errors(self, values: Tensor, target: Tensor) -> Tensor:
        errors = quantile_loss(values.flatten(0, 1), target.repeat(self.num_critics, 1), huber=True)
        return errors.view(self.num_critics, -1).mean(0) / self.num_quantiles

    def value_for_actor(self, values: Tensor) -> Tensor:
        return values.mean((0, 2))
