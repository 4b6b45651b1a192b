"""Actor-critics that learn continuous actions from replay: what SAC, TD3 and TQC share."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any, Literal

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor, nn

from lit_drl import checks
from lit_drl.acting.exploration import (
    ActionNoise,
    dropout_masks,
    normal_draws,
    require_bounded_actions,
)
from lit_drl.data.minibatches import Minibatch, split
from lit_drl.envs.source import Env
from lit_drl.errors import ConfigError
from lit_drl.functional.schedules import Scheduled
from lit_drl.functional.td import importance_weights
from lit_drl.networks.control import ControlActor, Critics
from lit_drl.training.deep import Scalars
from lit_drl.training.defaults import Defaults
from lit_drl.training.optimization.graph import Extras
from lit_drl.training.replay import ReplayAlgorithm


class OffPolicyActorCritic(ReplayAlgorithm):
    """A subclass gives its policy, the critics' target and the actor's loss.

    Args:
        num_critics: How many. They run as one batched network.
        critic_layer_norm: LayerNorm after each hidden layer of the critics.
        critic_dropout: The share of the critics' hidden units dropped in an update.
        policy_delay: Updates of the critics to each of the actor's.
        exploration_noise: Independent at each step, or pink, which is correlated in time.
    """

    defaults = ReplayAlgorithm.defaults | Defaults(
        {"hidden_sizes": (128, 128), "activation": "relu"}
    )
    schedules: tuple[str, ...] = ("priority_beta",)
    has_target_actor = False
    actor: ControlActor
    critics: Critics
    target_critics: Critics | None

    def __init__(
        self,
        env: Env,
        *,
        hidden_sizes: Sequence[int] | None = None,
        lr: Scheduled = 1e-3,
        rollout_length: int = 8,
        batch_size: int = 128,
        buffer_size: int = 1_000_000,
        target_update_interval: int | None = 1,
        target_tau: float | None = None,
        num_critics: int = 2,
        critic_layer_norm: bool = False,
        critic_dropout: float = 0.0,
        policy_delay: int = 1,
        exploration_noise: Literal["white", "pink"] = "white",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            env,
            hidden_sizes=checks.default(hidden_sizes, self.defaults.general["hidden_sizes"]),
            lr=lr,
            rollout_length=rollout_length,
            batch_size=batch_size,
            buffer_size=buffer_size,
            target_update_interval=target_update_interval,
            target_tau=0.01 if target_tau is None and target_update_interval else target_tau,
            **kwargs,
        )
        self.action_size = require_bounded_actions(
            type(self).__name__, self.source.name, self.spaces
        )
        if not self.architecture.hidden_sizes:
            raise ConfigError(
                "hidden_sizes needs a layer, or a critic would be linear in the action."
            )
        self.num_critics = checks.count("num_critics", num_critics)
        self.critic_layer_norm = checks.flag("critic_layer_norm", critic_layer_norm)
        self.critic_dropout = checks.number("critic_dropout", critic_dropout, 0, 0.9)
        self.policy_delay = checks.count("policy_delay", policy_delay)
        colour = checks.choice("exploration_noise", exploration_noise, ("white", "pink"))
        self.exploration = ActionNoise((self.num_envs, self.action_size), is_pink=colour == "pink")
        self.actor_learner = self.add_learner(self.actor_parameters)
        self._of_actor: Extras = {}

    # What a subclass provides. `noise` is standard normal, and has the shape of the actions.

    @abstractmethod
    def policy(self, observation: Tensor, noise: Tensor | None) -> Tensor:
        """Actions in [-1, 1]: exploring, or without `noise` the greedy ones."""

    @abstractmethod
    def critic_target(
        self, minibatch: Minibatch, scalars: Scalars, noise: Tensor, kept: Tensor | None
    ) -> Tensor:
        """[batch, samples of the return]."""

    @abstractmethod
    def critic_errors(self, values: Tensor, target: Tensor) -> Tensor:
        """Each transition's loss, [batch], from the critics' output."""

    @abstractmethod
    def actor_loss(
        self, observation: Tensor, scalars: Scalars, noise: Tensor, kept: Tensor | None
    ) -> tuple[Tensor, Extras]:
        """The extras are logged under their names."""

    # The update

    def learn(self, batch: TensorDict) -> None:
        if not len(batch):
            return
        minibatches = split(dict(batch.items()), self.batch_size)
        scalars, targets, outcomes = self.scheduled(*self.schedules), self.target_networks, []
        # Targets that move with every step of a learner are part of its update.
        with_critics = targets.interval == 1 and not self.has_target_actor
        with_actor = targets.interval == self.policy_delay and self.has_target_actor
        for minibatch, noise, kept in zip(minibatches, *self._draws(len(minibatches)), strict=True):
            then = targets.follow if with_critics else None
            outcomes.append(
                self.learner.step(
                    self.critic_loss, minibatch, scalars, noise[0], kept[:2], then=then
                )
            )
            if self.updates % self.policy_delay == 0:
                arguments = minibatch["observation"], scalars, noise[1], kept[2]
                then = targets.follow if with_actor else None
                self._of_actor = self.actor_learner.step(self.actor_loss, *arguments, then=then)
            if not (with_critics or with_actor) and self.updates % targets.interval == 0:
                targets.follow()
        self.write_priorities(batch, outcomes)
        if self.wants_diagnostics:
            self._diagnose(outcomes[-1])

    def critic_loss(
        self, minibatch: Minibatch, scalars: Scalars, noise: Tensor, kept: Sequence[Tensor | None]
    ) -> tuple[Tensor, Extras]:
        with torch.no_grad():
            target = self.critic_target(minibatch, scalars, noise, kept[0])
        values = self.critics(minibatch["observation"], minibatch["action"], kept[1])
        errors = self.critic_errors(values, target)
        if not self.prioritized:
            return errors.mean(), {"values": values}
        weight = importance_weights(minibatch["priority"], scalars["priority_beta"])
        priority = (values.detach().mean(-1) - target.mean(-1)).abs().mean(0)
        return (weight * errors).mean(), {"values": values, "weight": weight, "priority": priority}

    def next_values(self, minibatch: Minibatch, action: Tensor, kept: Tensor | None) -> Tensor:
        critics = self.critics if self.target_critics is None else self.target_critics
        return critics(minibatch["next_observation"], action, kept)

    def _draws(self, updates: int) -> tuple[Iterator[Tensor], Iterator[Sequence[Any]]]:
        """For each update: noise for two sets of actions, and dropout for three passes."""
        noises = normal_draws(
            updates, (2, self.batch_size, self.action_size), self.rng, self.device
        )
        if not self.critic_dropout:
            return noises, repeat([None] * 3, updates)
        sizes = self.architecture.hidden_sizes
        shape = 3, len(sizes), self.num_critics, self.batch_size, max(sizes)
        masks = dropout_masks(updates, shape, self.critic_dropout, self.rng, self.device)
        return noises, (mask.unbind() for mask in masks)

    def _diagnose(self, of_critics: Extras) -> None:
        self.record("q/mean", of_critics["values"].mean())
        if self.prioritized:
            self.record("replay/median_weight", of_critics["weight"].median())
        for name, value in self._of_actor.items():
            self.record(name, value)

    # Acting

    def q_value(self, observation: Any, action: Any) -> Tensor:
        """The critics' mean estimate, for one observation and action in the env's own terms."""
        scaled = torch.from_numpy(self.spaces.action.encode(action)).to(self.device)
        with self.evaluating():
            return self.critics(self.encode(observation), scaled).mean()

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        if rng is None:
            return self.policy(observation, None)
        (noise,) = normal_draws(1, (len(observation), self.action_size), rng, self.device)
        return self.policy(observation, noise)

    def explore(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        noise = torch.from_numpy(self.exploration.draw(self.rng))
        if self.timesteps < self.learning_starts:
            return {"action": torch.erf(noise / 2**0.5)}  # uniform, and as correlated as the noise
        return {"action": self.policy(observation, noise.to(self.device))}

    def rank_state(self) -> dict[str, Any]:
        return {"exploration": self.exploration.state_dict()}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        self.exploration.load_state_dict(state["exploration"])

    # Networks

    def build_networks(self, actor_outputs: int, critic_outputs: int) -> None:
        with self.building_networks():
            normalize = self.normalize_observations
            self.actor = ControlActor(self.architecture, actor_outputs, normalize)
            self.critics = Critics(
                self.architecture,
                self.action_size,
                self.num_critics,
                critic_outputs,
                normalize=normalize,
                layer_norm=self.critic_layer_norm,
                dropout=self.critic_dropout,
            )
            self.target_networks.add("target_critics", leader="critics")
            if self.has_target_actor:
                self.target_networks.add("target_actor", leader="actor")

    def trained_networks(self) -> list[Any]:
        return [self.actor, self.critics]

    def optimized_parameters(self) -> list[nn.Parameter]:
        return [weight for weight in self.critics.parameters() if weight.requires_grad]

    def actor_parameters(self) -> list[nn.Parameter]:
        """Also any that are no part of a network, such as SAC's temperature."""
        of_critics = set(self.critics.parameters())
        return [weight for weight in super().optimized_parameters() if weight not in of_critics]
