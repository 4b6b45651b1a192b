"""Proximal policy optimisation."""

import math
from typing import Any, Literal

from torch import Tensor
from torch.nn.functional import mse_loss

from lit_drl import checks
from lit_drl.algorithms.actor_critic import (
    ActorCritic,
    default_entropy_coef,
    rollout_size,
    steps_that_suit,
)
from lit_drl.data.minibatches import Minibatch
from lit_drl.functional.policy import clipped_surrogate, kl_rate_change
from lit_drl.functional.schedules import Schedule, Scheduled
from lit_drl.settings.declare import (
    Auto,
    Converted,
    Defaults,
    Derived,
    ScheduleSetting,
    Setting,
    setting,
)
from lit_drl.settings.defaults import by_network, falling_rate, is_legacy, unless
from lit_drl.settings.resolve import Settings
from lit_drl.training.memory_settings import MemorySettings
from lit_drl.training.optimization.graph import Extras, Scalars

MANY_ENVS = 512
FEWEST_UPDATES = 4000  # in a fit with many envs, as far as a smaller batch_size can give them
_WITH_MANY = f"with {MANY_ENVS} envs or more"


def _has_many_envs(settings: Settings) -> bool:
    return settings.num_agents >= MANY_ENVS and not is_legacy(settings)


def _steps(settings: Settings) -> int:
    steps = steps_that_suit(settings)
    return min(24, steps) if _has_many_envs(settings) else steps


def _share_of_a_rollout(settings: Settings) -> int:
    size = rollout_size(settings)
    largest = max(256, settings.total_timesteps * settings.update_epochs // FEWEST_UPDATES)
    return math.ceil(size / max(4, math.ceil(size / largest)))


def _adapts_by_default(settings: Settings) -> bool:
    has_chosen_a_rate = "lr" in settings.arguments.explicit or settings.has_own_rates
    return _has_many_envs(settings) and not has_chosen_a_rate


class PPO(MemorySettings, ActorCritic):
    """Proximal policy optimisation: several epochs of minibatch updates on a clipped surrogate.

    Schulman et al., "Proximal policy optimization algorithms" (2017).
    """

    batch_size: Auto[int] = setting(
        "Transitions in an update, on each rank.",
        default=unless(
            _WITH_MANY,
            _has_many_envs,
            Derived("a quarter of a rollout, or less in a small budget,", _share_of_a_rollout),
            by_network(256, 128),
        ),
        shrinks_to=rollout_size,
        is_stored=False,  # so that it can shrink on a resume with fewer envs
    )
    update_epochs: Auto[int] = setting(
        "Passes over each rollout.", default=unless(_WITH_MANY, _has_many_envs, 5, 10)
    )
    clip_range: Converted[Scheduled | None, Schedule | None] = setting(
        "How far the probability ratio may move from 1, or a schedule. None: no clipping.",
        default=0.2,
    )
    kl_coef: ScheduleSetting = setting(
        "The coefficient of a KL penalty, or a schedule.", default=0.0
    )
    target_kl: Setting[float | None] = setting(
        "Stop an iteration's updates early, once the mean KL from the acting policy passes this.",
        default=None,
        check=checks.positive,
    )
    desired_kl: Converted[float | Literal["auto"] | None, float | None] = setting(
        "Adapt the learning rate, so that an iteration moves the policy by about this KL "
        "divergence. None: lr alone decides.",
        default=unless(f"{_WITH_MANY}, unless lr is set", _adapts_by_default, 0.01, None),
        auto="auto",
        check=checks.positive,
    )
    value_coef: Setting[float] = setting("The coefficient of the value loss.", default=0.5)
    defaults = Defaults(
        rollout_length=Derived(
            f"128, or 24 {_WITH_MANY}; down to 8 if that makes few rollouts", _steps
        ),
        lr=unless("with desired_kl", lambda s: s.desired_kl, 1e-3, falling_rate(1e-3, 5e-4)),
        # With less of these two, an agent settles in a local optimum, such as hovering.
        gae_lambda=unless(
            f"for normalized_gae, or {_WITH_MANY}",
            lambda settings: settings.advantage != "gae" or _has_many_envs(settings),
            0.95,
            by_network(0.98, 0.95),
        ),
        entropy_coef=default_entropy_coef(0.01),
    )
    schedules = ("clip_range", "kl_coef", "entropy_coef")

    def improve(self, batch: Minibatch) -> None:
        sample = self._take_steps(batch)
        if self.desired_kl is None:
            self.learner.rate_factor = 1.0
        else:  # once an iteration, so that no update waits for a GPU
            self.learner.adapt_rate(kl_rate_change(self._kl(sample), self.desired_kl))

    def _take_steps(self, batch: Minibatch) -> Minibatch:
        """Returns the first minibatch of the last epoch, as a random sample of the rollout."""
        scalars, sample = self.scalars(), batch
        epochs = self.passes(batch, self.batch_size, self.update_epochs)
        for epoch, minibatches in enumerate(epochs, 1):
            for index, minibatch in enumerate(minibatches):
                sample = sample if index else minibatch
                if self._has_moved_too_far(minibatch, scalars):
                    return sample
                extras = self.learner.step(self.loss, minibatch, scalars)
                if self.wants_diagnostics and epoch == self.update_epochs:
                    self._diagnose(minibatch, scalars, extras)
        return sample

    def loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        policy, value = self.policy_and_value(minibatch)
        ratio = (policy.log_prob(minibatch["action"]) - minibatch["log_prob"]).exp()
        advantage = self.standardized(minibatch["advantage"])
        policy_loss = -clipped_surrogate(ratio, advantage, scalars.get("clip_range"))
        value_loss = mse_loss(value, minibatch["value_target"])
        loss = policy_loss + self.value_coef * value_loss - self.policy_bonus(policy, scalars)
        if "kl_coef" in scalars:
            loss = loss + scalars["kl_coef"] * policy.kl_from(minibatch["policy"]).mean()
        extras = {"loss/policy": policy_loss, "loss/value": value_loss}
        return loss, extras | {"_policy": policy.parameters, "_ratio": ratio}

    def planned_updates(self) -> int:
        size = rollout_size(self._settings)
        return self.update_epochs * math.ceil(size / self.batch_size) * self.total_timesteps // size

    def rank_state(self) -> dict[str, Any]:
        return super().rank_state() | {"rate_factor": self.learner.rate_factor}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        super().load_rank_state(state)
        self.learner.rate_factor = state.get("rate_factor", 1.0)

    def _kl(self, batch: Minibatch) -> float:
        """From the policy that acted. The mean is over ranks, so that all of them decide alike."""
        with self.evaluating():
            kl = self.network.policy_of(batch).kl_from(batch["policy"]).mean()
            return float(self.ranks.mean(kl))

    def _has_moved_too_far(self, minibatch: Minibatch, scalars: Scalars) -> bool:
        if is_too_far := self.target_kl is not None and self._kl(minibatch) > self.target_kl:
            with self.evaluating():
                self._diagnose(minibatch, scalars, self.loss(minibatch, scalars)[1])
        return is_too_far

    def _diagnose(self, minibatch: Minibatch, scalars: Scalars, extras: Extras) -> None:
        self.record_entropy(extras["_policy"])
        kl = self.policy_from(extras["_policy"]).kl_from(minibatch["policy"]).mean()
        self.record("policy/kl", kl)
        self.record("loss/kl", scalars.get("kl_coef", 0.0) * kl)
        if "clip_range" in scalars:
            is_clipped = (extras["_ratio"] - 1).abs() > scalars["clip_range"]
            self.record("policy/clip_fraction", is_clipped.float().mean())
