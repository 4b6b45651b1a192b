"""Quantile regression DQN."""

from typing import Any, Literal

import torch
from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.value_based import ValueBased
from lit_drl.envs.source import Env
from lit_drl.functional.distributional import quantile_loss
from lit_drl.functional.td import td_target


class QRDQN(ValueBased):
    """QR-DQN: learn the return's quantiles at fixed, evenly spaced levels.

    Args:
        num_quantiles: How many.
        loss: The pinball loss finds the true quantiles; the Huber form is smoother near zero.
    """

    def __init__(
        self,
        env: Env,
        *,
        num_quantiles: int = 51,
        loss: Literal["huber", "pinball"] = "huber",
        max_grad_norm: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, max_grad_norm=max_grad_norm, **kwargs)
        self.huber = checks.choice("loss", loss, ("huber", "pinball")) == "huber"
        self.build_networks(checks.count("num_quantiles", num_quantiles))

    def return_distribution(self, observation: Any) -> tuple[Tensor, Tensor]:
        """Values, in order, and probabilities, each [actions, atoms], for one raw observation."""
        values = self.output_for(observation).sort(-1).values
        return values, torch.full_like(values, 1 / values.shape[-1])

    def expected_values(self, output: Tensor) -> Tensor:
        return output.mean(-1)

    def bootstrap(self, reward: Tensor, discount: Tensor, next_output: Tensor) -> Tensor:
        return td_target(reward[:, None], discount[:, None], next_output)

    def errors(self, output: Tensor, target: Tensor) -> Tensor:
        return quantile_loss(output, target, self.huber)
