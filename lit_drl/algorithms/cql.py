"""Conservative Q-learning."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lit_drl.acting.exploration import EpsilonGreedy
from lit_drl.algorithms.offline import Offline, ValueSettings
from lit_drl.data.minibatches import Minibatch
from lit_drl.errors import ConfigError
from lit_drl.functional.offline import conservative_penalty
from lit_drl.functional.schedules import Schedule
from lit_drl.functional.td import greedy_action, of_action, td_target
from lit_drl.networks.normalization import in_env_units
from lit_drl.networks.q_network import QNetwork
from lit_drl.settings.declare import Defaults, ScheduleSetting, Setting, When, setting
from lit_drl.spaces.description import Spaces
from lit_drl.training.optimization.graph import Extras, Scalars

EPSILON = Schedule(0.05, 0.05)  # when it is asked to act, but not greedily


class CQL(ValueSettings, Offline):
    """Conservative Q-learning: double DQN, with lower values for actions that the data lacks.

    Kumar et al., "Conservative Q-learning for offline reinforcement learning" (2020).
    """

    conservative_coef: ScheduleSetting = setting(
        "The weight α of the penalty, or a schedule. 0 is plain offline DQN, and a large one is "
        "behaviour cloning.",
        default=1.0,
    )
    layer_norm: Setting[bool] = setting(
        "LayerNorm after each hidden layer.", default=True, when=When.NEVER
    )
    defaults = Defaults(max_grad_norm=10.0)
    schedules = ("conservative_coef",)

    def loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        following, action = minibatch["next_observation"], minibatch["action"]
        with torch.no_grad():
            best = greedy_action(self.network(following), minibatch.get("next_action_mask"))
            next_value = of_action(self.target(following), best)
            target = td_target(minibatch["reward"], minibatch["discount"], next_value)
        q_values = self.network(minibatch["observation"])
        q_value = of_action(q_values, action)
        td_loss = (q_value - target).square().mean()
        penalty = conservative_penalty(q_values, action, minibatch.get("action_mask")).mean()
        extras = {"loss/critic": td_loss, "loss/conservative": penalty}
        extras["q/mean"] = in_env_units(q_value.mean(), self.reward_moments)
        return td_loss + scalars.get("conservative_coef", 0.0) * penalty, extras

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        greedy = greedy_action(self.network(observation), action_mask)
        if rng is None:
            return greedy
        exploration = EpsilonGreedy(self.spaces.action.sizes[0], EPSILON)
        return exploration.choose(lambda: greedy, len(greedy), action_mask, 0, rng)

    def q_values(self, observation: Any) -> Tensor:
        """One conservative value an action, in the data's units, for one raw observation."""
        with self.evaluating():
            return in_env_units(self.network(self.encode(observation))[0], self.reward_moments)

    @classmethod
    def _check_spaces(cls, env: str, spaces: Spaces) -> None:
        if (kind := spaces.action.kind) != "discrete":
            raise ConfigError(f"CQL needs Discrete actions, but {env} has {kind} ones. Use IQL.")

    def _build_networks(self) -> None:
        super()._build_networks()
        self.architecture = replace(self.architecture, layer_norm=self._settings.layer_norm)
        actions = self.spaces.action.sizes[0]
        self.network = QNetwork(self.architecture, actions, None, None, nn.Linear)
        self.target: QNetwork
        self.target_networks.add("target", online="network")

    def trained_networks(self) -> list[QNetwork]:
        return [self.network]
