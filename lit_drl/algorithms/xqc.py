"""SAC with batch norm, weight normalisation and categorical critics."""

from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from tensordict import TensorDict
from torch import Tensor

from lit_drl.algorithms.sac import SAC
from lit_drl.data.minibatches import Minibatch
from lit_drl.errors import ConfigError
from lit_drl.functional.continuous import squashed_gaussian
from lit_drl.functional.distributional import categorical_loss, of_lowest_mean, project
from lit_drl.functional.td import td_target
from lit_drl.networks.batch_norm import BatchNormActor, BatchNormCritics, Moments, normalize_weights
from lit_drl.settings.declare import Defaults, Derived
from lit_drl.settings.defaults import by_network, scheduled_rate
from lit_drl.settings.resolve import Settings
from lit_drl.training.optimization.graph import Extras, Scalars
from lit_drl.training.replay import mean_error
from lit_drl.training.replay_settings import n_steps
from lit_drl.training.return_range import TOO_MUCH_CLAMPED
from lit_drl.training.return_scale import SUPPORT_LIMIT, ReturnScale

_RATE = by_network({"start": 3e-3, "end": 3e-4}, {"start": 1e-3, "end": 2e-4})


class XQC(SAC):
    """SAC with batch norm, weights of unit length, and categorical critics of scaled returns.

    Palenicek et al., "XQC: well-conditioned optimization accelerates deep reinforcement learning"
    (2025), with far smaller networks.
    """

    defaults = Defaults(
        lr=scheduled_rate(_RATE, constant=1e-3),
        hidden_sizes=(96, 96, 96),
        n_step=n_steps(2, 2),
        policy_delay=2,
        initial_temperature=0.01,
        target_entropy=Derived(
            "minus half the action's size", lambda s: -len(s.spaces.action.low) / 2
        ),
    )
    actor_kind, critics_kind = BatchNormActor, BatchNormCritics
    reward_moments: ReturnScale | None
    _has_warned = False

    def critic_outputs(self) -> int:
        return 51

    def expected_values(self, outputs: Tensor) -> Tensor:
        return (outputs.softmax(-1) * self.support).sum(-1, keepdim=True)

    def critic_target(self, minibatch: Minibatch, scalars: Scalars) -> Tensor:
        """The probability of each atom: [batch, atoms]."""
        critics = self.critics if self.target_critics is None else self.target_critics
        logits = self._joint_pass(critics, minibatch, moments=[], of_next=True)
        probabilities = of_lowest_mean(logits.softmax(-1), self.support)
        soft = self.support - self._temperature(scalars) * minibatch["next_log_prob"][:, None]
        returns = td_target(minibatch["reward"][:, None], minibatch["discount"][:, None], soft)
        return project(returns, probabilities, -SUPPORT_LIMIT, SUPPORT_LIMIT)

    def critic_errors(self, values: Tensor, target: Tensor) -> Tensor:
        return categorical_loss(values, target).sum(0)

    def critic_loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        with torch.no_grad():
            action, log_prob = self.sample(minibatch["next_observation"], minibatch["noise"])
            minibatch = minibatch | {"next_action": action, "next_log_prob": log_prob}
            target = self.critic_target(minibatch, scalars)
        moments: Moments = []
        logits = self._joint_pass(self.critics, minibatch, moments, of_next=False)
        values = self.expected_values(logits.detach())
        loss, extras = mean_error(
            self.critic_errors(logits, target),
            lambda: (values[..., 0] - (target * self.support).sum(-1)).abs().mean(0),
            minibatch,
            scalars,
        )
        extras["q/edge_mass"] = (target[:, 0] + target[:, -1]).mean()
        return loss, extras | {"_values": values, "_moments": torch.cat(moments, -1)}

    def actor_loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        moments: Moments = []
        mean, log_std = self.actor(minibatch["observation"], moments).chunk(2, -1)
        action, log_prob = squashed_gaussian(mean, log_std, minibatch["noise"])
        loss, extras = self._soft_actor_loss(minibatch, scalars, action, log_prob)
        return loss, extras | {"_moments": torch.cat(moments, -1)}

    def value_for_actor(self, values: Tensor) -> Tensor:
        return self.expected_values(values).amin(0)

    def _joint_pass(
        self, critics: Any, minibatch: Minibatch, moments: Moments, of_next: bool
    ) -> Tensor:
        """The logits of this step or of the next. Both form one batch, and share its statistics."""

        def both(key: str, axis: int = 0) -> Tensor:
            return torch.cat([minibatch[key], minibatch[f"next_{key}"]], axis)

        size = len(minibatch["action"])
        rows = slice(size, None) if of_next else slice(size)
        mask = both("dropout_mask", -2) if "dropout_mask" in minibatch else None
        return critics(both("observation"), both("action"), mask, moments, rows)

    # Around each step

    def _after_critic_step(self, extras: Extras) -> None:
        self._keep_normalized(self.critics, extras)

    def _after_actor_step(self, extras: Extras) -> None:
        self._keep_normalized(self.actor, extras)

    def _keep_normalized(self, network: Any, extras: Extras) -> None:
        normalize_weights(network)
        if "_moments" in extras:  # a subclass's own loss may use the running statistics alone
            network.body.track(self.ranks.mean(extras["_moments"]))

    def policy_parameters(self) -> list[Any]:
        """With the running statistics, which would also change a policy that is held back."""
        return [*super().policy_parameters(), *self.actor.body.buffers()]

    # The scale of returns

    def _scale_rewards(self, batch: TensorDict) -> None:
        if (scale := self.reward_moments) is None:
            return
        if not self.freeze_statistics:
            scale.measure(self.experience, batch, self._running_return, self.ranks)
        if len(batch):
            batch.set("reward", scale.scale(batch["reward"]))

    def _diagnose(self, extras: Extras) -> None:
        super()._diagnose(extras)
        if not self._has_warned and extras.get("q/edge_mass", 0) > TOO_MUCH_CLAMPED:
            self._has_warned = True
            rank_zero_warn(
                f"Returns pile up at the edge of XQC's support of ±{SUPPORT_LIMIT:g}, so its "
                "values are too small. Keep normalize_rewards on and freeze_statistics off, lower "
                "a large temperature, or use SAC."
            )

    def start_rank_state(self) -> None:
        super().start_rank_state()
        self._running_return = np.zeros(self._settings.num_agents, np.float32)

    def rank_state(self) -> dict[str, Any]:
        return super().rank_state() | {"running_return": torch.tensor(self._running_return)}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        super().load_rank_state(state)
        self._running_return = state["running_return"].numpy(force=True).copy()

    # Construction

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        super()._check_settings(settings)
        if settings.batch_size < 2:
            raise ConfigError("batch_size must be at least 2, since XQC normalises each batch.")

    def _build_networks(self) -> None:
        super()._build_networks()
        self.reward_moments = ReturnScale() if self.normalize_rewards else None
        atoms = torch.linspace(-SUPPORT_LIMIT, SUPPORT_LIMIT, self.critic_outputs())
        self.support: Tensor
        self.register_buffer("support", atoms, persistent=False)
