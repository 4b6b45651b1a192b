"""Natural policy gradient."""

import math
from contextlib import AbstractContextManager
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from lit_drl import checks
from lit_drl.algorithms.actor_critic import ActorCritic, rollout_size
from lit_drl.data.minibatches import Minibatch
from lit_drl.errors import ConfigError
from lit_drl.functional.policy import clipped_surrogate
from lit_drl.functional.trust_region import (
    MatrixProduct,
    conjugate_gradients,
    fisher_product,
    flat_gradient,
    step_within,
)
from lit_drl.networks.distributions import Distribution
from lit_drl.networks.kfac import kfac_direction, kfac_layers
from lit_drl.settings.declare import Auto, Defaults, Derived, Setting, setting
from lit_drl.settings.resolve import Settings
from lit_drl.training.optimization.graph import Extras
from lit_drl.training.optimization.learners import require_finite


class NPG(ActorCritic):
    """Natural policy gradient: follow F⁻¹∇J, as far as the quadratic model of the KL allows.

    Kakade, "A natural policy gradient" (2001). The optimiser, `lr` and `max_grad_norm` are for the
    critic alone.
    """

    max_kl: Setting[float] = setting(
        "The mean KL divergence between the policies before and after a step.",
        default=0.01,
        check=checks.positive,
    )
    fisher: Setting[Literal["cg", "kfac"]] = setting(
        "Invert the Fisher matrix by conjugate gradients, or by K-FAC.", default="cg"
    )
    cg_steps: Auto[int] = setting(
        "Conjugate-gradient iterations.",
        default=15,
        only_with=("fisher='cg'", lambda settings: getattr(settings, "fisher", "cg") == "cg"),
        usually_applies=True,
    )
    damping: Setting[float] = setting(
        "Added to the Fisher matrix's diagonal.", default=0.1, check=checks.positive
    )
    critic_epochs: Setting[int] = setting("The critic's passes over each rollout.", default=10)
    batch_size: Auto[int] = setting(
        "Transitions in an update of the critic, on each rank.",
        default=Derived("128", lambda _: 128, is_stored=False),
        shrinks_to=rollout_size,
    )
    defaults = Defaults(lr=1e-3, max_grad_norm=None, shared_network=False)

    def improve(self, batch: Minibatch) -> None:
        batch["advantage"] = self.standardized(batch["advantage"])
        with self.acting():
            self._improve_actor(batch)
        regression = {key: batch[key] for key in ("observation", "value_target")}
        for minibatches in self.passes(regression, self.batch_size, self.critic_epochs):
            for minibatch in minibatches:
                self.learner.step(self.critic_loss, minibatch)

    def critic_loss(self, minibatch: Minibatch) -> tuple[Tensor, Extras]:
        loss = mse_loss(self.network.value_of(minibatch), minibatch["value_target"])
        return loss, {"loss/value": loss}

    def objective(self, policy: Distribution, batch: Minibatch) -> Tensor:
        ratio = (policy.log_prob(batch["action"]) - batch["log_prob"]).exp()
        return clipped_surrogate(ratio, batch["advantage"], None) + self.policy_bonus(policy)

    def natural_gradient(self, gradient: Tensor, fisher: MatrixProduct, batch: Minibatch) -> Tensor:
        if self.fisher == "cg":
            return conjugate_gradients(fisher, gradient, self.cg_steps)
        network, damping = self.network, self.damping
        return kfac_direction(
            network.actor, lambda: network.policy_of(batch), gradient, damping, self.ranks.mean
        )

    def take_step(self, step: Tensor, batch: Minibatch, objective: Tensor) -> None:
        """Move the actor, given the full step and the objective before it."""
        self.move_actor(step)
        self.record("policy/kl", self.network.policy_of(batch).kl_from(batch["policy"]).mean())

    def move_actor(self, step: Tensor) -> None:
        weights = self.actor_parameters()
        pieces = step.split([weight.numel() for weight in weights])
        for weight, piece in zip(weights, pieces, strict=True):
            weight.add_(piece.view(weight.shape))

    def _improve_actor(self, batch: Minibatch) -> None:
        weights = self.actor_parameters()
        policy = self.network.policy_of(batch)
        objective = self.objective(policy, batch)
        self._refuse_added_weights_in(objective)
        gradient = self.ranks.mean(flat_gradient(objective, weights))
        require_finite(float(gradient.sum()), self.timesteps)
        own_product = fisher_product(policy.kl_from(policy.parameters.detach()).mean(), weights)

        def fisher(vector: Tensor) -> Tensor:
            return self.ranks.mean(own_product(vector)) + self.damping * vector

        step = step_within(self.natural_gradient(gradient, fisher, batch), fisher, self.max_kl)
        with torch.no_grad():
            self.record("loss/policy", self.policy_bonus(policy) - objective)
            self.record_entropy(policy.parameters)
            self.take_step(step, batch, self.ranks.mean(objective))

    def _refuse_added_weights_in(self, objective: Tensor) -> None:
        own = set(self._optimization.added_parameters())
        added = {name: weight for name, weight in self.named_parameters() if weight in own}
        if not added:
            return
        slopes = torch.autograd.grad(
            objective, [*added.values()], retain_graph=True, allow_unused=True
        )
        if used := [name for name, slope in zip(added, slopes, strict=True) if slope is not None]:
            raise ConfigError(
                f"{used[0]} is in the objective of {type(self).__name__}, whose natural gradient "
                "moves the actor alone. Use it in critic_loss, or use A2C or PPO."
            )

    def planned_updates(self) -> int:
        size = rollout_size(self._settings)
        return self.critic_epochs * math.ceil(size / self.batch_size) * self.total_timesteps // size

    def acting_precision(self) -> AbstractContextManager[Any]:
        # The actor stays in float32: in half precision, rounding would hide a KL of 0.01.
        return torch.autocast(self.device.type, enabled=False)

    def actor_parameters(self) -> list[nn.Parameter]:
        return [weight for weight in self.network.actor.parameters() if weight.requires_grad]

    def critic_parameters(self) -> list[nn.Parameter]:
        actor = set(self.network.actor.parameters())
        return [weight for weight in self.parameters() if weight not in actor]

    def before_training(self) -> None:
        super().before_training()
        self._follow_settings()  # again, since a layer may have been changed

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        super()._check_settings(settings)
        if settings.shared_network:
            raise ConfigError(
                f"{cls.__name__} cannot have shared_network: the critic's updates would move the "
                "policy out of its trust region. Leave it off, or use A2C or PPO."
            )

    def _add_learners(self) -> None:
        self.learner = self.add_learner(self.critic_parameters)

    def _follow_settings(self) -> None:
        if self.fisher == "kfac":
            kfac_layers(self.network.actor)
