"""What NPG and TRPO share: a natural-gradient step for the actor, and regression for the critic."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from lit_drl import checks
from lit_drl.algorithms.base.actor_critic import ActorCritic
from lit_drl.data.minibatches import Minibatch, shuffled
from lit_drl.envs.source import Env
from lit_drl.errors import ConfigError
from lit_drl.functional.policy import clipped_surrogate
from lit_drl.functional.trust_region import (
    MatrixProduct,
    conjugate_gradients,
    fisher_product,
    flat_gradient,
    step_within,
)
from lit_drl.networks.actor_critic import Critic
from lit_drl.networks.distributions import Distribution


class TrustRegion(ActorCritic):
    """The optimiser, `lr` and `max_grad_norm` serve the critic alone.

    Args:
        max_kl: The mean KL between the policies before and after a step.
        cg_steps: Conjugate-gradient iterations. Default: 15.
        damping: Added to the Fisher matrix's diagonal.
        critic_epochs: The critic's passes over each rollout.
        batch_size: Transitions in a critic update, on each rank. Default: up to 128.
    """

    def __init__(
        self,
        env: Env,
        *,
        max_grad_norm: float | None = None,
        max_kl: float = 0.01,
        cg_steps: int | None = None,
        damping: float = 0.1,
        critic_epochs: int = 10,
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, max_grad_norm=max_grad_norm, **kwargs)
        self.max_kl = checks.positive("max_kl", max_kl)
        self.cg_steps = checks.count("cg_steps", checks.default(cg_steps, 15))
        self.damping = checks.positive("damping", damping)
        self.critic_epochs = checks.count("critic_epochs", critic_epochs)
        self.batch_size = self.checked_batch_size(batch_size, usual=128)
        # DDP would wait for the actor's gradients, which never come from a backward pass.
        self._ddp_params_and_buffers_to_ignore = [
            name for name, _ in self.network.actor.named_parameters("network.actor")
        ]

    @abstractmethod
    def take_step(self, step: Tensor, batch: Minibatch, objective: Tensor) -> None:
        """Move the actor, given the full step and the objective before it."""

    def improve(self, batch: Minibatch) -> None:
        batch["advantage"] = self.standardized(batch["advantage"])
        with self.acting():
            self._improve_actor(batch)
        regression = {key: batch[key] for key in ("observation", "value_target")}
        quick = self._update_shortcut
        critic = quick.value_for_update if quick else self.network.value
        for _ in range(self.critic_epochs):
            for minibatch in shuffled(regression, self.batch_size, self.rng):
                value_loss = mse_loss(critic(minibatch["observation"]), minibatch["value_target"])
                self.update(value_loss)
        self.record("loss/value", value_loss)

    def _improve_actor(self, batch: Minibatch) -> None:
        weights = self.actor_parameters()
        policy = self.policy_on(batch)
        objective = self.objective(policy, batch)
        gradient = self.ranks.mean(flat_gradient(objective, weights))
        self.require_finite(float(gradient.sum()))
        own_product = fisher_product(policy.kl_from(policy.parameters.detach()).mean(), weights)

        def fisher(vector: Tensor) -> Tensor:
            return self.ranks.mean(own_product(vector)) + self.damping * vector

        step = step_within(self.natural_gradient(gradient, fisher, batch), fisher, self.max_kl)
        with torch.no_grad():
            self.record_losses(policy, self.entropy_bonus(policy) - objective)
            self.take_step(step, batch, self.ranks.mean(objective))

    def natural_gradient(self, gradient: Tensor, fisher: MatrixProduct, batch: Minibatch) -> Tensor:
        return conjugate_gradients(fisher, gradient, self.cg_steps)

    def policy_on(self, batch: Minibatch) -> Distribution:
        return self.network.policy(batch["observation"], batch.get("action_mask"))

    def objective(self, policy: Distribution, batch: Minibatch) -> Tensor:
        ratio = (policy.log_prob(batch["action"]) - batch["log_prob"]).exp()
        return clipped_surrogate(ratio, batch["advantage"], None) + self.entropy_bonus(policy)

    def move_actor(self, step: Tensor) -> None:
        weights = self.actor_parameters()
        pieces = step.split([weight.numel() for weight in weights])
        for weight, piece in zip(weights, pieces, strict=True):
            weight.add_(piece.view(weight.shape))

    def critic_kind(self, shared_network: bool | None) -> Critic:
        if shared_network:
            raise ConfigError(
                f"{type(self).__name__} cannot have shared_network: the critic's updates would "
                "move the policy out of its trust region. Leave it off, or use A2C or PPO."
            )
        return "separate"

    def actor_parameters(self) -> list[nn.Parameter]:
        return [weight for weight in self.network.actor.parameters() if weight.requires_grad]

    def optimized_parameters(self) -> list[nn.Parameter]:
        actor = set(self.actor_parameters())
        return [weight for weight in super().optimized_parameters() if weight not in actor]

    def acting_precision(self) -> AbstractContextManager[Any]:
        # The actor stays in float32: half precision would drown a KL of 0.01 in rounding.
        return torch.autocast(self.device.type, enabled=False)

    def compiled_modules(self) -> list[nn.Module]:
        # A compiled actor could not give the second derivatives that Fisher products need.
        return [body for body in super().compiled_modules() if body is not self.network.actor.body]

    def on_train_start(self) -> None:
        super().on_train_start()
        if self.ranks.size > 1:  # DDP leaves ignored weights as each rank made them
            for weight in self.network.actor.parameters():
                torch.distributed.broadcast(weight.detach(), src=0)
