"""Proximal policy optimisation."""

import math
from typing import Any

from torch import Tensor
from torch.nn.functional import mse_loss

from lit_drl import checks
from lit_drl.algorithms.recurrent import RecurrentActorCritic
from lit_drl.data.minibatches import Minibatch
from lit_drl.envs.source import Env
from lit_drl.functional.policy import clipped_surrogate
from lit_drl.functional.schedules import Scheduled
from lit_drl.training.deep import Scalars
from lit_drl.training.defaults import Defaults
from lit_drl.training.optimization.graph import Extras


class PPO(RecurrentActorCritic):
    """PPO: several passes of minibatch updates on a surrogate that stops rewarding large changes.

    Args:
        batch_size: Transitions in an update, on each rank. Default: 256 for an MLP, else 128,
            or the whole rollout if that is less.
        update_epochs: Passes over each rollout.
        clip_range: How far the probability ratio may move from 1, or a schedule. None: no clipping.
        kl_coef: The weight of a KL penalty, or a schedule.
        target_kl: End the iteration's updates once the mean KL from the acting policy passes this.
        value_coef: The weight of the critic's loss.
    """

    defaults = RecurrentActorCritic.defaults | Defaults(
        general={"lr": 5e-4, "batch_size": 128},
        # With less of the last two, an agent settles for a safe habit, such as hovering.
        for_mlp={"batch_size": 256, "gae_lambda": 0.98, "entropy_coef": 0.01},
    )

    def __init__(
        self,
        env: Env,
        *,
        batch_size: int | None = None,
        update_epochs: int = 10,
        clip_range: Scheduled | None = 0.2,
        kl_coef: Scheduled = 0.0,
        target_kl: float | None = None,
        value_coef: float = 0.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, **kwargs)
        self.batch_size = self.checked_batch_size(batch_size)
        self.update_epochs = checks.count("update_epochs", update_epochs)
        self.clip_range = None if clip_range is None else self.schedule("clip_range", clip_range)
        self.kl_coef = self.schedule("kl_coef", kl_coef)
        self.target_kl = None if target_kl is None else checks.positive("target_kl", target_kl)
        self.value_coef = checks.number("value_coef", value_coef, 0)

    def improve(self, batch: Minibatch) -> None:
        scalars = self.scheduled("clip_range", "kl_coef", "entropy_coef")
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
        if self.kl_coef.peak:
            loss = loss + scalars["kl_coef"] * policy.kl_from(minibatch["policy"]).mean()
        extras = {"policy": policy.parameters, "policy_loss": policy_loss, "value_loss": value_loss}
        return loss, extras | {"ratio": ratio}

    def updates_per_iteration(self) -> int:
        return self.update_epochs * math.ceil(self.num_envs * self.rollout_length / self.batch_size)

    def _has_moved_too_far(self, minibatch: Minibatch, scalars: Scalars) -> bool:
        if self.target_kl is None:
            return False
        with self.evaluating():
            # The mean over ranks, so that all of them stop at the same update.
            kl = self.ranks.mean(self.policy_of(minibatch).kl_from(minibatch["policy"]).mean())
            if is_too_far := bool(kl > self.target_kl):
                self._diagnose(minibatch, scalars, self.loss(minibatch, scalars)[1])
        return is_too_far

    def _diagnose(self, minibatch: Minibatch, scalars: Scalars, extras: Extras) -> None:
        self.record_losses(extras)
        kl = self.policy_from(extras["policy"]).kl_from(minibatch["policy"]).mean()
        self.record("policy/kl", kl)
        self.record("loss/kl", scalars["kl_coef"] * kl)
        if "clip_range" in scalars:
            is_clipped = (extras["ratio"] - 1).abs() > scalars["clip_range"]
            self.record("policy/clip_fraction", is_clipped.float().mean())
