"""Soft actor-critic."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from lit_drl import checks
from lit_drl.algorithms.off_policy import OffPolicyActorCritic
from lit_drl.data.minibatches import Minibatch
from lit_drl.functional.continuous import squashed_gaussian, unsquashed
from lit_drl.functional.schedules import Schedule, Scheduled, parse_schedule
from lit_drl.functional.td import td_target
from lit_drl.settings.declare import Auto, Converted, Derived, When, setting, switching
from lit_drl.training.optimization.graph import Extras, Scalars

_IS_LEARNED = "temperature='auto'", lambda settings: settings.temperature == "auto"


class SAC(OffPolicyActorCritic):
    """Soft actor-critic: a squashed Gaussian policy that maximises reward + temperature × entropy.

    Haarnoja et al., "Soft actor-critic algorithms and applications" (2018).
    """

    temperature: Converted[Scheduled | Literal["auto"], Schedule | Literal["auto"]] = setting(
        'The entropy coefficient α: a number, a schedule, or "auto" to learn it.',
        default="auto",
        check=lambda name, value: value if value == "auto" else parse_schedule(name, value),
        when=switching(lambda temperature: temperature == "auto", When.NEVER),
    )
    initial_temperature: Auto[float] = setting(
        "Where a learned temperature starts.",
        default=0.1,
        check=checks.positive,
        only_with=_IS_LEARNED,
        usually_applies=True,
        when=When.NEVER,
    )
    target_entropy: Auto[float] = setting(
        "The entropy that a learned temperature aims at.",
        default=Derived("minus the action's size", lambda s: -len(s.spaces.action.low)),
        check=checks.number,
        only_with=_IS_LEARNED,
    )
    schedules = ("priority_beta", "temperature")
    outputs_per_action = 2  # the mean, and the logarithm of the standard deviation

    def critic_target(self, minibatch: Minibatch, scalars: Scalars) -> Tensor:
        action, log_prob = self.sample(minibatch["next_observation"], minibatch["noise"])
        values = self.pessimistic(self.next_values(minibatch, action))
        soft_values = values - self._temperature(scalars) * log_prob[:, None]
        return td_target(minibatch["reward"][:, None], minibatch["discount"][:, None], soft_values)

    def critic_errors(self, values: Tensor, target: Tensor) -> Tensor:
        return super().critic_errors(values, target) / 2

    def actor_loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        action, log_prob = self.sample(minibatch["observation"], minibatch["noise"])
        return self._soft_actor_loss(minibatch, scalars, action, log_prob)

    def _soft_actor_loss(
        self, minibatch: Minibatch, scalars: Scalars, action: Tensor, log_prob: Tensor
    ) -> tuple[Tensor, Extras]:
        value = self.value_for_actor(self.values(minibatch, action))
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

    def pessimistic(self, values: Tensor) -> Tensor:
        """[critics, batch, outputs] to [batch, samples of the return]."""
        return values.amin(0)

    def value_for_actor(self, values: Tensor) -> Tensor:
        return values.amin(0)

    def actor_parameters(self) -> list[nn.Parameter]:
        """With the temperature, which needs no optimiser of its own: Adam treats weights apart."""
        learned = [] if self.log_temperature is None else [self.log_temperature]
        return learned + super().actor_parameters()

    def _build_networks(self) -> None:
        super()._build_networks()
        start = torch.tensor(math.log(self.initial_temperature))
        self.log_temperature = nn.Parameter(start) if self.temperature == "auto" else None

    def _temperature(self, scalars: Scalars) -> Tensor:
        learned = self.log_temperature
        return scalars["temperature"] if learned is None else learned.detach().exp()
