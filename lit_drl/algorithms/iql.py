"""Implicit Q-learning."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_drl import checks
from lit_drl.acting.agent import action_probabilities, encode_step
from lit_drl.algorithms.offline import Offline, ValueSettings
from lit_drl.data.minibatches import Minibatch
from lit_drl.errors import ConfigError
from lit_drl.functional.offline import advantage_weights, expectile_loss
from lit_drl.functional.td import td_target
from lit_drl.networks.data_policy import DataCritics, DataPolicy, ValueNetwork
from lit_drl.networks.normalization import in_env_units
from lit_drl.settings.declare import Defaults, Setting, setting
from lit_drl.settings.resolve import Settings
from lit_drl.training.optimization.graph import Extras, Scalars


class IQL(ValueSettings, Offline):
    """Implicit Q-learning: value only the data's own actions, and imitate the better ones.

    Kostrikov, Nair and Levine, "Offline reinforcement learning with implicit Q-learning" (2021).
    """

    expectile: Setting[float] = setting(
        "V(s) is this expectile of Q(s, a) over the data's actions. 0.5 evaluates the logged "
        "policy, and towards 1 the best that the data supports.",
        default=0.7,
        low=0.5,
        high=0.999,
    )
    inverse_temperature: Setting[float] = setting(
        "β in an action's weight, exp(β · advantage). 0 is behaviour cloning.", default=2.0
    )
    max_weight: Setting[float] = setting(
        "The cap on those weights.", default=100.0, check=checks.positive
    )
    normalize_advantages: Setting[bool] = setting(
        "Divide each update's advantages by their standard deviation, so that one β suits any "
        "task. The paper does not.",
        default=True,
    )
    defaults = Defaults(hidden_sizes=(128, 128))

    def loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        """The three networks share no weights, so in the sum each has only its own loss."""
        observation, action = minibatch["observation"], minibatch["action"]
        mask, next_mask = minibatch.get("action_mask"), minibatch.get("next_action_mask")
        with torch.no_grad():
            q_value = self.target_critics.values(observation, action).amin(0)
            next_value = self.value_network(minibatch["next_observation"], next_mask)
            target = td_target(minibatch["reward"], minibatch["discount"], next_value)
        advantage = q_value - self.value_network(observation, mask)
        value_loss = expectile_loss(advantage, self.expectile).mean()
        critic_loss = (self.critics.values(observation, action) - target).square().sum(0).mean()
        policy = self.actor(observation, mask)
        policy_loss = -(self._weights(advantage.detach()) * policy.log_prob(action)).mean()
        extras = {"loss/value": value_loss, "loss/critic": critic_loss, "loss/policy": policy_loss}
        extras["q/mean"] = in_env_units(q_value.mean(), self.reward_moments)
        return value_loss + critic_loss + policy_loss, extras

    def _weights(self, advantage: Tensor) -> Tensor:
        if self.normalize_advantages:
            advantage = advantage / (advantage.std(correction=0) + 1e-8)
        return advantage_weights(advantage, self.inverse_temperature, self.max_weight)

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        policy = self.actor(observation, action_mask)
        return policy.mode() if rng is None else policy.sample(rng)

    def action_probabilities(self, observation: Any, action_mask: Any = None) -> Any:
        """The probability of each discrete action, as a policy gradient gives it."""
        return action_probabilities(self, self.actor, observation, action_mask)

    def value(self, observation: Any, action_mask: Any = None) -> Tensor:
        """V(s) for one raw observation, in the data's own units of reward."""
        encoded, mask, _ = encode_step(self, observation, action_mask)
        if mask is None and self.spaces.has_action_mask:
            raise ConfigError("The value depends on which actions are allowed. Pass action_mask.")
        with self.evaluating():
            value = self.value_network(encoded, mask if self.spaces.has_action_mask else None)[0]
        return in_env_units(value, self.reward_moments)

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        super()._check_settings(settings)
        if len(settings.hidden_sizes) <= int(settings.encoder == "nature-sb3"):
            raise ConfigError(
                "hidden_sizes needs a layer, or a critic would be linear in the action."
            )

    def _build_networks(self) -> None:
        super()._build_networks()
        self.actor = DataPolicy(self.architecture, self.spaces.action)
        mask_size = sum(self.spaces.action.sizes) if self.spaces.has_action_mask else 0
        self.value_network = ValueNetwork(replace(self.architecture, layer_norm=True), mask_size)
        self.critics = DataCritics(self.architecture, self.spaces.action, critics=2)
        self.target_critics: DataCritics
        self.target_networks.add("target_critics", online="critics")

    def trained_networks(self) -> list[Any]:
        return [self.actor, self.value_network, self.critics]
