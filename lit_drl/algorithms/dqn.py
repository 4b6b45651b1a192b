"""Deep Q-network."""

from typing import Literal

from torch import Tensor
from torch.nn.functional import huber_loss, mse_loss

from lit_drl.algorithms.value_based import ValueBased
from lit_drl.functional.td import td_target
from lit_drl.settings.declare import Auto, setting
from lit_drl.settings.defaults import by_network


class DQN(ValueBased):
    """Deep Q-network: regress Q(s, a) on r + γ max Q(s', ·).

    Mnih et al., "Human-level control through deep reinforcement learning" (2015).
    """

    loss_name: Auto[Literal["huber", "squared"]] = setting(
        "The loss of the TD error. Huber's is slow to learn from a rare outcome, such as a goal.",
        alias="loss",
        default=by_network("squared", "huber"),
    )

    def expected_values(self, output: Tensor) -> Tensor:
        return output

    def bootstrap(self, reward: Tensor, discount: Tensor, next_output: Tensor) -> Tensor:
        return td_target(reward, discount, next_output)

    def errors(self, output: Tensor, target: Tensor) -> Tensor:
        loss = huber_loss if self.loss_name == "huber" else mse_loss
        return loss(output, target, reduction="none")

    def priorities(self, output: Tensor, target: Tensor, errors: Tensor) -> Tensor:
        return (target - output).abs()
