"""Proximal policy optimisation."""

from typing import Any

from torch.nn.functional import mse_loss

from lit_drl import checks
from lit_drl.algorithms.base.actor_critic import ActorCritic
from lit_drl.data.minibatches import Minibatch, shuffled
from lit_drl.envs.source import Env
from lit_drl.functional.policy import clipped_surrogate
from lit_drl.functional.schedules import Scheduled


class PPO(ActorCritic):
    """PPO: several passes of minibatch updates on a surrogate that stops rewarding large changes.

    Args:
        batch_size: Transitions in an update, on each rank. Default: 128, or the whole rollout.
        update_epochs: Passes over each rollout.
        clip_range: How far the probability ratio may move from 1, or a schedule. None: no clipping.
        kl_coef: The weight of a KL penalty, or a schedule.
        target_kl: End the iteration's updates once the mean KL from the acting policy passes this.
        value_coef: The weight of the critic's loss.
    """

    def __init__(
        self,
        env: Env,
        *,
        lr: Scheduled = 5e-4,
        batch_size: int | None = None,
        update_epochs: int = 10,
        clip_range: Scheduled | None = 0.2,
        kl_coef: Scheduled = 0.0,
        target_kl: float | None = None,
        value_coef: float = 0.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, lr=lr, **kwargs)
        self.batch_size = self.checked_batch_size(batch_size, usual=128)
        self.update_epochs = checks.count("update_epochs", update_epochs)
        self.clip_range = None if clip_range is None else self.schedule("clip_range", clip_range)
        self.kl_coef = self.schedule("kl_coef", kl_coef)
        self.target_kl = None if target_kl is None else checks.positive("target_kl", target_kl)
        self.value_coef = checks.number("value_coef", value_coef, 0)

    def improve(self, batch: Minibatch) -> None:
        if self.batch_size == len(batch["advantage"]):  # one minibatch, the same in every pass
            batch["standardized"] = self.standardized(batch["advantage"])
        for epoch in range(1, self.update_epochs + 1):
            diagnose = self.wants_diagnostics and epoch == self.update_epochs
            for minibatch in shuffled(batch, self.batch_size, self.rng):
                if not self._update_unless_too_far(minibatch, diagnose):
                    return

    def _update_unless_too_far(self, minibatch: Minibatch, diagnose: bool) -> bool:
        clip_range = None if self.clip_range is None else self.clip_range(self.timesteps)
        kl_coef = self.kl_coef(self.timesteps)

        policy, value = self.policy_and_value(minibatch)
        ratio = (policy.log_prob(minibatch["action"]) - minibatch["log_prob"]).exp()
        advantage = minibatch.get("standardized")
        if advantage is None:
            advantage = self.standardized(minibatch["advantage"])
        policy_loss = -clipped_surrogate(ratio, advantage, clip_range)
        value_loss = mse_loss(value, minibatch["value_target"])
        loss = self.total_loss(policy, policy_loss, value_loss, self.value_coef)

        if kl_coef or self.target_kl or diagnose:
            kl = policy.kl_from(minibatch["policy"]).mean()
            # The mean over ranks, so that all of them stop at the same update.
            too_far = self.target_kl is not None and bool(self.ranks.mean(kl) > self.target_kl)
            if diagnose or too_far:
                self.record_losses(policy, policy_loss, value_loss)
                self.record("policy/kl", kl)
                self.record("loss/kl", kl_coef * kl)
                if clip_range is not None:
                    clipped = (ratio - 1).abs() > clip_range
                    self.record("policy/clip_fraction", clipped.float().mean())
            if too_far:
                return False
            if kl_coef:
                loss = loss + kl_coef * kl
        self.update(loss)
        return True
