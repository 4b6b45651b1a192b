"""What NPG and TRPO share: a natural-gradient step for the actor, and regression for the critic."""

import math
from abc import abstractmethod
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from lit_drl import checks
from lit_drl.algorithms.actor_critic import ActorCritic
from lit_drl.data.minibatches import Minibatch, passes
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
from lit_drl.training.defaults import Defaults
from lit_drl.training.optimization.graph import Extras


class TrustRegion(ActorCritic):
    """The optimiser, `lr` and `max_grad_norm` serve the critic alone.

    Args:
        max_kl: The mean KL between the policies before and after a step.
        cg_steps: Conjugate-gradient iterations. Default: 15.
        damping: Added to the Fisher matrix's diagonal.
        critic_epochs: The critic's passes over each rollout.
        batch_size: Transitions in a critic update, on each rank. Default: up to 128.
    """

    defaults = ActorCritic.defaults | Defaults({"batch_size": 128}, for_mlp={"lr": 1e-3})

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
        self.batch_size = self.checked_batch_size(batch_size)

    @abstractmethod
    def take_step(self, step: Tensor, batch: Minibatch, objective: Tensor) -> None:
        """Move the actor, given the full step and the objective before it."""

    def improve(self, batch: Minibatch) -> None:
        batch["advantage"] = self.standardized(batch["advantage"])
        with self.acting():
            self._improve_actor(batch)
        regression = {key: batch[key] for key in ("observation", "value_target")}
        for minibatches in passes(regression, self.batch_size, self.critic_epochs, self.rng):
            for minibatch in minibatches:
                extras = self.learner.step(self.critic_loss, minibatch)
        self.record("loss/value", extras["value_loss"])

    def critic_loss(self, minibatch: Minibatch) -> tuple[Tensor, Extras]:
        loss = mse_loss(self.network.value(minibatch["observation"]), minibatch["value_target"])
        return loss, {"value_loss": loss}

    def updates_per_iteration(self) -> int:
        return self.critic_epochs * math.ceil(self.num_envs * self.rollout_length / self.batch_size)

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
            policy_loss = self.policy_bonus(policy) - objective
            self.record_losses({"policy": policy.parameters, "policy_loss": policy_loss})
            self.take_step(step, batch, self.ranks.mean(objective))

    def natural_gradient(self, gradient: Tensor, fisher: MatrixProduct, batch: Minibatch) -> Tensor:
        return conjugate_gradients(fisher, gradient, self.cg_steps)

    def policy_on(self, batch: Minibatch) -> Distribution:
        return self.network.policy(batch["observation"], batch.get("action_mask"))

    def objective(self, policy: Distribution, batch: Minibatch) -> Tensor:
        ratio = (policy.log_prob(batch["action"]) - batch["log_prob"]).exp()
        return clipped_surrogate(ratio, batch["advantage"], None) + self.policy_bonus(policy)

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
