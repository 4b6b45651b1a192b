"""Soft actor-critic."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lit_drl import checks
from lit_drl.algorithms.off_policy import OffPolicyActorCritic
from lit_drl.data.minibatches import Minibatch
from lit_drl.envs.source import Env
from lit_drl.functional.continuous import squashed_gaussian, unsquashed
from lit_drl.functional.schedules import Scheduled
from lit_drl.functional.td import td_target
from lit_drl.training.deep import Scalars
from lit_drl.training.optimization.graph import Extras


class SAC(OffPolicyActorCritic):
    """SAC: a squashed Gaussian policy that maximises reward plus temperature × entropy.

    Args:
        temperature: The weight of the entropy: a number, a schedule, or "auto" to learn it.
        initial_temperature: Where a learned one starts. Default: 0.1.
        target_entropy: What a learned one aims at. Default: minus the action's size.
    """

    schedules = ("priority_beta", "temperature")

    def __init__(
        self,
        env: Env,
        *,
        temperature: Scheduled | Literal["auto"] = "auto",
        initial_temperature: float | None = None,
        target_entropy: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, **kwargs)
        is_learned = temperature == "auto"
        checks.only_with(
            "temperature='auto'",
            is_learned,
            initial_temperature=initial_temperature,
            target_entropy=target_entropy,
        )
        self.temperature = (
            None if temperature == "auto" else self.schedule("temperature", temperature)
        )
        start = checks.positive("initial_temperature", checks.default(initial_temperature, 0.1))
        self.log_temperature = nn.Parameter(torch.tensor(math.log(start))) if is_learned else None
        entropy = checks.default(target_entropy, -self.action_size)
        self.target_entropy = checks.number("target_entropy", entropy)
        self.build_networks(2 * self.action_size, self.critic_outputs())

    def critic_target(
        self, minibatch: Minibatch, scalars: Scalars, noise: Tensor, kept: Tensor | None
    ) -> Tensor:
        action, log_prob = self.sample(minibatch["next_observation"], noise)
        values = self.pessimistic(self.next_values(minibatch, action, kept))
        soft_values = values - self._temperature(scalars) * log_prob[:, None]
        return td_target(minibatch["reward"][:, None], minibatch["discount"][:, None], soft_values)

    def critic_errors(self, values: Tensor, target: Tensor) -> Tensor:
        return (values - target).square().sum((0, 2)) / 2

    def actor_loss(
        self, observation: Tensor, scalars: Scalars, noise: Tensor, kept: Tensor | None
    ) -> tuple[Tensor, Extras]:
        action, log_prob = self.sample(observation, noise)
        value = self.value_for_actor(self.critics(observation, action, kept))
        temperature, entropy = self._temperature(scalars), -log_prob.mean()
        loss = policy_loss = -(value.mean() + temperature * entropy)
        if self.log_temperature is not None:
            loss = loss + self.log_temperature * (entropy.detach() - self.target_entropy)
        metrics = {"policy/entropy": entropy, "policy/temperature": temperature}
        return loss, metrics | {"loss/policy": policy_loss}

    def sample(self, observation: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_std = self.actor(observation).chunk(2, -1)
        return squashed_gaussian(mean, log_std, noise)

    def policy(self, observation: Tensor, noise: Tensor | None) -> Tensor:
        mean, log_std = self.actor(observation).chunk(2, -1)
        return mean.tanh() if noise is None else unsquashed(mean, log_std, noise).tanh()

    def critic_outputs(self) -> int:
        return 1

    def pessimistic(self, values: Tensor) -> Tensor:
        """[critics, batch, outputs] to [batch, samples of the return]."""
        return values.amin(0)

    def value_for_actor(self, values: Tensor) -> Tensor:
        return values.amin(0)

    def _temperature(self, scalars: Scalars) -> Tensor:
        learned = self.log_temperature
        return scalars["temperature"] if learned is None else learned.detach().exp()
