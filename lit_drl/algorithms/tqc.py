"""Truncated quantile critics."""

from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.sac import SAC
from lit_drl.functional.continuous import without_highest
from lit_drl.functional.distributional import quantile_loss
from lit_drl.settings.declare import Setting, When, setting
from lit_drl.settings.resolve import Settings


class TQC(SAC):
    """Truncated quantile critics: SAC whose target drops the highest quantiles of the return.

    Kuznetsov et al., "Controlling overestimation bias with truncated mixture of continuous
    distributional quantile critics" (2020).
    """

    num_quantiles: Setting[int] = setting("Quantiles of each critic.", default=25, when=When.NEVER)
    dropped_quantiles: Setting[int] = setting(
        "Quantiles dropped for each critic. More makes the target more pessimistic.",
        default=2,
        low=0,
    )

    def critic_outputs(self) -> int:
        return self.num_quantiles

    def pessimistic(self, values: Tensor) -> Tensor:
        return without_highest(values, self.dropped_quantiles)

    def critic_errors(self, values: Tensor, target: Tensor) -> Tensor:
        errors = quantile_loss(values.flatten(0, 1), target.repeat(self.num_critics, 1), huber=True)
        return errors.view(self.num_critics, -1).mean(0) / self.num_quantiles

    def value_for_actor(self, values: Tensor) -> Tensor:
        return values.mean((0, 2))

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        super()._check_settings(settings)
        most = settings.num_quantiles - 1
        checks.at_most("dropped_quantiles", settings.dropped_quantiles, "num_quantiles - 1", most)
