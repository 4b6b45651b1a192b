"""Proximal policy optimisation."""

import math

from torch import Tensor
from torch.nn.functional import mse_loss

from lit_drl import checks
from lit_drl.algorithms.actor_critic import ActorCritic, has_box_actions, rollout_size
from lit_drl.data.minibatches import Minibatch
from lit_drl.functional.policy import clipped_surrogate
from lit_drl.functional.schedules import Schedule, Scheduled
from lit_drl.settings.declare import Auto, Converted, Defaults, ScheduleSetting, Setting, setting
from lit_drl.settings.defaults import by_network, falling_rate, unless
from lit_drl.training.memory_settings import MemorySettings
from lit_drl.training.optimization.graph import Extras, Scalars


class PPO(MemorySettings, ActorCritic):
    """Proximal policy optimisation: several epochs of minibatch updates on a clipped surrogate.

    Schulman et al., "Proximal policy optimization algorithms" (2017).
    """

    batch_size: Auto[int] = setting(
        "Transitions in an update, on each rank.",
        default=by_network(256, 128),
        shrinks_to=rollout_size,
        is_stored=False,  # so that it can shrink on a resume with fewer envs
    )
    update_epochs: Setting[int] = setting("Passes over each rollout.", default=10)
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
    value_coef: Setting[float] = setting("The coefficient of the value loss.", default=0.5)
    defaults = Defaults(
        lr=falling_rate(1e-3, 5e-4),
        # With less of these two, an agent settles in a local optimum, such as hovering.
        gae_lambda=unless(
            "for normalized_gae", lambda s: s.advantage != "gae", 0.95, by_network(0.98, 0.95)
        ),
        # A Gaussian's entropy has no maximum, so a bonus may widen it without end.
        entropy_coef=unless("for Box actions", has_box_actions, 0.0, by_network(0.01, 0.0)),
    )
    schedules = ("clip_range", "kl_coef", "entropy_coef")

    def improve(self, batch: Minibatch) -> None:
        scalars = self.scalars()
        epochs = self.passes(batch, self.batch_size, self.update_epochs)
        for epoch, minibatches in enumerate(epochs, 1):
            for minibatch in minibatches:
                if self._has_moved_too_far(minibatch, scalars):
                    return
                extras = self.learner.step(self.loss, minibatch, scalars)
                if self.wants_diagnostics and epoch == self.update_epochs:
                    self._diagnose(minibatch, scalars, extras)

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

    def _has_moved_too_far(self, minibatch: Minibatch, scalars: Scalars) -> bool:
        if self.target_kl is None:
            return False
        with self.evaluating():
            # The mean over ranks, so that all of them stop at the same update.
            kl = self.network.policy_of(minibatch).kl_from(minibatch["policy"]).mean()
            if is_too_far := bool(self.ranks.mean(kl) > self.target_kl):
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
