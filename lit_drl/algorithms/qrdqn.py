"""Quantile regression DQN."""

from typing import Any, Literal

import torch
from torch import Tensor

from lit_drl.algorithms.value_based import ValueBased
from lit_drl.functional.distributional import quantile_loss
from lit_drl.functional.td import td_target
from lit_drl.networks.normalization import in_env_units
from lit_drl.settings.declare import Defaults, Setting, When, setting


class QRDQN(ValueBased):
    """QR-DQN: learn the return's quantiles at fixed, evenly spaced levels.

    Dabney et al., "Distributional reinforcement learning with quantile regression" (2018).
    """

    num_quantiles: Setting[int] = setting("Quantiles for each action.", default=51, when=When.NEVER)
    loss_name: Setting[Literal["huber", "pinball"]] = setting(
        "The pinball loss finds the true quantiles. The quantile Huber loss is smoother near zero.",
        alias="loss",
        default="huber",
    )
    defaults = Defaults(max_grad_norm=None)

    def outputs_per_action(self) -> int:
        return self.num_quantiles

    def return_distribution(self, observation: Any) -> tuple[Tensor, Tensor]:
        """Values, in order, and probabilities, each [actions, atoms], for one raw observation."""
        values = in_env_units(self.output_for(observation).sort(-1).values, self.reward_moments)
        return values, torch.full_like(values, 1 / values.shape[-1])

    def expected_values(self, output: Tensor) -> Tensor:
        return output.mean(-1)

    def bootstrap(self, reward: Tensor, discount: Tensor, next_output: Tensor) -> Tensor:
        return td_target(reward[:, None], discount[:, None], next_output)

    def errors(self, output: Tensor, target: Tensor) -> Tensor:
        return quantile_loss(output, target, self.loss_name == "huber")
