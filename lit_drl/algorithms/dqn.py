"""Deep Q-learning."""

from typing import Any, Literal

from torch import Tensor
from torch.nn.functional import huber_loss, mse_loss

from lit_drl import checks
from lit_drl.algorithms.value_based import ValueBased
from lit_drl.envs.source import Env
from lit_drl.functional.td import td_target
from lit_drl.training.defaults import Defaults


class DQN(ValueBased):
    """Deep Q-learning: regress Q(s, a) on r + γ max Q(s', ·).

    Args:
        loss: How the TD error is penalised. Default: squared for an MLP, else huber.
    """

    # Huber's loss all but ignores a rare outcome, such as the first goal that is reached.
    defaults = ValueBased.defaults | Defaults({"loss": "huber"}, for_mlp={"loss": "squared"})

    def __init__(
        self, env: Env, *, loss: Literal["huber", "squared"] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(env, **kwargs)
        loss = self.or_usual("loss", loss)
        self.huber = checks.choice("loss", loss, ("huber", "squared")) == "huber"
        self.build_networks(atoms=None)

    def expected_values(self, output: Tensor) -> Tensor:
        return output

    def bootstrap(self, reward: Tensor, discount: Tensor, next_output: Tensor) -> Tensor:
        return td_target(reward, discount, next_output)

    def errors(self, output: Tensor, target: Tensor) -> Tensor:
        return (huber_loss if self.huber else mse_loss)(output, target, reduction="none")

    def priorities(self, output: Tensor, target: Tensor, errors: Tensor) -> Tensor:
        return (target - output).abs()
