"""Advantage actor-critic."""

from torch import Tensor
from torch.nn.functional import mse_loss

from lit_drl.algorithms.actor_critic import ActorCritic, rollout_size
from lit_drl.data.minibatches import Minibatch
from lit_drl.settings.declare import Defaults, Setting, setting
from lit_drl.settings.defaults import falling_rate
from lit_drl.training.memory_settings import MemorySettings
from lit_drl.training.optimization.graph import Extras, Scalars


class A2C(MemorySettings, ActorCritic):
    """Advantage actor-critic: one gradient step for the actor and the critic, after each rollout.

    The synchronous form of Mnih et al., "Asynchronous methods for deep reinforcement learning"
    (2016).
    """

    value_coef: Setting[float] = setting("The coefficient of the value loss.", default=0.5)
    # Adam moves a weight by about lr in an update, and A2C makes few. At a lower rate, a Gaussian
    # policy's deviation cannot shrink within the budget.
    defaults = Defaults(lr=falling_rate(3e-3, 1e-3), rollout_length=8, normalize_advantages=False)
    uses_ratios = False

    def improve(self, batch: Minibatch) -> None:
        extras = self.learner.step(self.loss, batch, self.scalars())
        if self.wants_diagnostics:
            self.record_entropy(extras["_policy"])
            self.record_step_size(extras["_policy"], batch)

    def loss(self, batch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        policy, value = self.policy_and_value(batch)
        advantage = self.standardized(batch["advantage"])
        policy_loss = -(policy.log_prob(batch["action"]) * advantage).mean()
        value_loss = mse_loss(value, batch["value_target"])
        loss = policy_loss + self.value_coef * value_loss - self.policy_bonus(policy, scalars)
        extras = {"loss/policy": policy_loss, "loss/value": value_loss}
        return loss, extras | {"_policy": policy.parameters}

    def planned_updates(self) -> int:
        return self.total_timesteps // rollout_size(self._settings)
