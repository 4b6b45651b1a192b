"""Advantage actor-critic."""

from typing import Any

from torch import Tensor
from torch.nn.functional import mse_loss

from lit_drl import checks
from lit_drl.algorithms.recurrent import RecurrentActorCritic
from lit_drl.data.minibatches import Minibatch
from lit_drl.envs.source import Env
from lit_drl.training.deep import Scalars
from lit_drl.training.optimization.graph import Extras


class A2C(RecurrentActorCritic):
    """A2C: one step up the policy gradient, and one for the critic, for each short rollout.

    Args:
        value_coef: The weight of the critic's loss.
    """

    uses_ratios = False

    def __init__(
        self,
        env: Env,
        *,
        rollout_length: int = 8,
        normalize_advantages: bool = False,
        value_coef: float = 0.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            env, rollout_length=rollout_length, normalize_advantages=normalize_advantages, **kwargs
        )
        self.value_coef = checks.number("value_coef", value_coef, 0)

    def improve(self, batch: Minibatch) -> None:
        extras = self.learner.step(self.loss, batch, self.scheduled("entropy_coef"))
        if self.wants_diagnostics:
            self.record_losses(extras)
            self.record_step_size(extras["policy"], batch)

    def loss(self, batch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        policy, value = self.policy_and_value(batch)
        advantage = self.standardized(batch["advantage"])
        policy_loss = -(policy.log_prob(batch["action"]) * advantage).mean()
        value_loss = mse_loss(value, batch["value_target"])
        loss = policy_loss + self.value_coef * value_loss - self.policy_bonus(policy, scalars)
        extras = {"policy": policy.parameters, "policy_loss": policy_loss, "value_loss": value_loss}
        return loss, extras

    def updates_per_iteration(self) -> int:
        return 1
