"""Actor-critics that learn continuous actions from a replay buffer."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import repeat
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor, nn

from lit_drl.acting.exploration import (
    ActionNoise,
    dropout_masks,
    normal_draws,
    require_bounded_actions,
)
from lit_drl.data.minibatches import Minibatch
from lit_drl.errors import ConfigError
from lit_drl.networks.control import ControlActor, Critics
from lit_drl.networks.normalization import RewardScale, in_env_units
from lit_drl.settings.declare import AutoSchedule, Defaults, Derived, Setting, When, setting
from lit_drl.settings.defaults import falling_rate
from lit_drl.settings.resolve import Settings
from lit_drl.spaces.description import Spaces
from lit_drl.training.agent_settings import CriticSettings
from lit_drl.training.module import Algorithm
from lit_drl.training.optimization.graph import Extras, Scalars
from lit_drl.training.replay import Replay, mean_error
from lit_drl.training.replay_settings import ReplaySettings, check_replay_settings, pace
from lit_drl.training.shared_settings import (
    NetworkSettings,
    architecture_of,
    check_network_settings,
)
from lit_drl.training.warmup import WarmupSettings


class OffPolicyActorCritic(
    NetworkSettings, ReplaySettings, CriticSettings, WarmupSettings, Algorithm
):
    """The base of SAC, TD3, TQC and XQC.

    A subclass gives its policy, the critics' target and the actor's loss. Actions lie in [-1, 1].
    """

    actor_lr: AutoSchedule = setting(
        "The actor's learning rate, or a schedule.",
        default=Derived("lr", lambda settings: settings.lr.as_argument(), is_stored=False),
    )
    num_critics: Setting[int] = setting(
        "The number of critics. They run as one batched network.", default=2, when=When.NEVER
    )
    critic_layer_norm: Setting[bool] = setting(
        "LayerNorm after each hidden layer of the critics.", default=False, when=When.NEVER
    )
    critic_dropout: Setting[float] = setting(
        "The dropout rate of the critics' hidden layers.", default=0.0, high=0.9
    )
    policy_delay: Setting[int] = setting("Updates of the critics to each of the actor.", default=1)
    imitation_coef: AutoSchedule = setting(
        "The coefficient of the squared distance from the policy's action to the replayed one, in "
        "the actor's loss, as in TD3+BC. It may be a schedule.",
        default=Derived("0, but more at first with init_from BC or IQL", lambda _: 0.0),
    )
    exploration_noise: Setting[Literal["white", "pink"]] = setting(
        "Independent at each step, or pink noise, which is correlated in time.",
        default="white",
        when=When.BEFORE_TRAINING,
    )
    defaults = Defaults(
        lr=falling_rate(2e-3, 1e-3),
        hidden_sizes=(128, 128),
        buffer_size=1_000_000,
        target_tau=0.01,
        **pace(1, lambda _: 8, "8"),
    )
    experience_kind = Replay
    schedules: ClassVar[tuple[str, ...]] = ("priority_beta",)
    has_target_actor = False
    outputs_per_action = 1  # of the actor, for each dimension of the action
    actor_kind: ClassVar[type[nn.Module]] = ControlActor
    critics_kind: ClassVar[type[nn.Module]] = Critics

    # What a subclass provides

    @abstractmethod
    def policy(self, observation: Tensor, noise: Tensor | None) -> Tensor:
        """Actions that explore with standard normal `noise`, or without it the greedy ones."""

    @abstractmethod
    def critic_target(self, minibatch: Minibatch, scalars: Scalars) -> Tensor:
        """The TD target: [batch, 1], or [batch, samples] for a distribution of returns."""

    @abstractmethod
    def actor_loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        """The loss, and extras that are logged under their names."""

    def critic_errors(self, values: Tensor, target: Tensor) -> Tensor:
        """Each transition's loss, [batch], from the critics' output."""
        return (values - target).square().sum((0, 2))

    def critic_outputs(self) -> int:
        return 1

    def expected_values(self, outputs: Tensor) -> Tensor:
        """From the critics' output, values whose mean over the last axis is each critic's Q."""
        return outputs

    # What a subclass may use

    def values(self, minibatch: Minibatch, action: Tensor) -> Tensor:
        """The critics' output for the observations and these actions: [critics, batch, outputs]."""
        return self.critics(minibatch["observation"], action, minibatch.get("dropout_mask"))

    def next_values(self, minibatch: Minibatch, action: Tensor) -> Tensor:
        """The same from the target critics, for the next observations."""
        critics = self.critics if self.target_critics is None else self.target_critics
        return critics(minibatch["next_observation"], action, minibatch.get("next_dropout_mask"))

    # The update

    def before_learning(self, batch: TensorDict) -> None:
        super().before_learning(batch)
        self._scale_rewards(batch)

    def _scale_rewards(self, batch: TensorDict) -> None:
        self.experience.scale_rewards(batch, self.reward_moments, self.ranks)

    def learn(self, batch: TensorDict) -> None:
        if not len(batch):
            return
        minibatches = self.experience.minibatches(dict(batch.items()))
        draws = self._draws(len(minibatches), len(minibatches[0]["reward"]))
        scalars, outcomes, actor_loss = self.scalars(), [], self.actor_loss
        if self.imitation_coef.peak:
            coefficient = torch.full((), self.imitation_coef(self.timesteps), device=self.device)
            scalars, actor_loss = scalars | {"imitation_coef": coefficient}, self._with_imitation
        period = self.policy_delay if self.has_target_actor else 1
        for minibatch, (for_critics, for_actor) in zip(minibatches, draws, strict=True):
            with self.target_networks.trailing(period) as polyak:
                last, before = (polyak, ()) if self.has_target_actor else ((), polyak)
                arguments, then = minibatch | for_critics, (self._after_critic_step, *before)
                outcomes.append(self.learner.step(self.critic_loss, arguments, scalars, then=then))
                if self.updates % self.policy_delay == 0:
                    arguments, then = minibatch | for_actor, (self._after_actor_step, *last)
                    self.actor_learner.step(actor_loss, arguments, scalars, then=then)
        self.experience.write_priorities(batch, outcomes)
        if self.wants_diagnostics:
            self._diagnose(outcomes[-1])

    def _after_critic_step(self, extras: Extras) -> None:
        pass

    def _after_actor_step(self, extras: Extras) -> None:
        pass

    def _diagnose(self, extras: Extras) -> None:
        self.record("q/mean", in_env_units(extras["_values"].mean(), self.reward_moments))
        if self.prioritized:
            self.record("replay/median_weight", extras["_weight"].median())

    def critic_loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        """The loss, and extras that are logged under their names."""
        with torch.no_grad():
            target = self.critic_target(minibatch, scalars)
        values = self.values(minibatch, minibatch["action"])
        loss, extras = mean_error(
            self.critic_errors(values, target),
            lambda: (values.detach().mean(-1) - target.mean(-1)).abs().mean(0),
            minibatch,
            scalars,
        )
        return loss, extras | {"_values": values}

    def _with_imitation(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        loss, extras = self.actor_loss(minibatch, scalars)
        error = self.policy(minibatch["observation"], None) - minibatch["action"]
        distance = error.square().sum(1).mean()
        return loss + scalars["imitation_coef"] * distance, extras | {"loss/imitation": distance}

    def planned_updates(self) -> int:
        return self.experience.planned_updates()

    def _draws(self, updates: int, size: int) -> Iterator[tuple[Minibatch, Minibatch]]:
        """The noise and dropout of each update: for the critics' loss, and for the actor's."""
        noises = normal_draws(updates, (2, size, self.action_size), self.rng, self.device)
        masks: Iterator[Any] = repeat(None, updates)
        if self.critic_dropout:
            sizes = self.architecture.hidden_sizes
            shape = 3, len(sizes), self.num_critics, size, max(sizes)
            masks = dropout_masks(updates, shape, self.critic_dropout, self.rng, self.device)
        for noise, mask in zip(noises, masks, strict=True):
            for_critics, for_actor = {"noise": noise[0]}, {"noise": noise[1]}
            if mask is not None:
                for_critics |= {"next_dropout_mask": mask[0], "dropout_mask": mask[1]}
                for_actor["dropout_mask"] = mask[2]
            yield for_critics, for_actor

    # Acting

    def q_value(self, observation: Any, action: Any) -> Tensor:
        """The critics' mean estimate, for one observation and action in the env's own terms."""
        scaled = torch.from_numpy(self.spaces.action.encode(action)).to(self.device)
        with self.evaluating():
            value = self.expected_values(self.critics(self.encode(observation), scaled)).mean()
        return in_env_units(value, self.reward_moments)

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        if rng is None:
            return self.policy(observation, None)
        (noise,) = normal_draws(1, (len(observation), self.action_size), rng, self.device)
        return self.policy(observation, noise)

    def explore(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        noise = self.exploration.draw(self.rng, self.device)
        if self.timesteps < self.experience.random_play:
            return {"action": torch.erf(noise / 2**0.5)}  # uniform, and as correlated as the noise
        return {"action": self.policy(observation, noise)}

    def start_rank_state(self) -> None:
        is_pink = self.exploration_noise == "pink"
        self.exploration = ActionNoise((self._settings.num_agents, self.action_size), is_pink)

    def rank_state(self) -> dict[str, Any]:
        return {"exploration": self.exploration.state_dict()}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        self.exploration.load_state_dict(state["exploration"])

    # Construction

    @classmethod
    def _check_spaces(cls, env: str, spaces: Spaces) -> None:
        require_bounded_actions(cls.__name__, env, spaces)

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        check_network_settings(settings)
        check_replay_settings(settings)
        in_the_encoder = int(settings.encoder == "nature-sb3")
        if len(settings.hidden_sizes) <= in_the_encoder:
            raise ConfigError(
                "hidden_sizes needs a layer, or a critic would be linear in the action."
            )

    def _add_learners(self) -> None:
        self.learner = self.add_learner(self.critic_parameters)
        self.actor_learner = self.add_learner(self.actor_parameters, lr="actor_lr")

    def _build_networks(self) -> None:
        self.architecture = architecture_of(self._settings)
        self.reward_moments = RewardScale(is_centred=False) if self.normalize_rewards else None
        self.action_size = len(self.spaces.action.low)
        outputs = self.outputs_per_action * self.action_size
        self.actor: Any = self.actor_kind(self.architecture, outputs)
        self.critics: Any = self.critics_kind(
            self.architecture,
            self.action_size,
            self.num_critics,
            self.critic_outputs(),
            layer_norm=self.critic_layer_norm,
            dropout=self.critic_dropout,
        )
        self.target_critics: Critics | None
        self.target_networks.add("target_critics", online="critics")
        if self.has_target_actor:
            self.target_actor: ControlActor | None
            self.target_networks.add("target_actor", online="actor")

    def _follow_settings(self) -> None:
        for critics in filter(None, (self.critics, self.target_critics)):
            critics.dropout = self.critic_dropout

    def trained_networks(self) -> list[Any]:
        return [self.actor, self.critics]

    def policy_parameters(self) -> list[nn.Parameter]:
        return self.actor_parameters()

    def critic_parameters(self) -> list[nn.Parameter]:
        return list(self.critics.parameters())

    def actor_parameters(self) -> list[nn.Parameter]:
        of_critics = set(self.critics.parameters())  # a user may have tied some of their layers
        return [weight for weight in self.actor.parameters() if weight not in of_critics]
