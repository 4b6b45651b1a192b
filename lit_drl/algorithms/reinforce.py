"""REINFORCE."""

from typing import Any, Literal

import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.base.policy_gradient import PolicyGradient
from lit_drl.data.minibatches import Minibatch
from lit_drl.data.rollouts import EpisodeLoader
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import Env
from lit_drl.functional import returns
from lit_drl.functional.arrays import to_numpy, to_tensor
from lit_drl.functional.policy import optimal_baseline_terms
from lit_drl.functional.schedules import Scheduled
from lit_drl.networks.scores import squared_scores


class REINFORCE(PolicyGradient):
    """REINFORCE: one step up the Monte Carlo policy gradient for each batch of whole episodes.

    Args:
        episodes_per_env: Episodes that each env plays in an iteration.
        baseline: Taken off the returns: nothing, their mean, the variance-optimal constant, or a
            learned value.
        discount_weights: Weigh step t by γ^t, as the discounted objective's true gradient does.
        value_coef: The weight of the learned value's loss. Default: 0.5.
        shared_network: The learned value shares all but its head with the policy. Default: for
            images and for your own encoder.
    """

    def __init__(
        self,
        env: Env,
        *,
        num_envs: int = 4,
        lr: Scheduled = 3e-3,
        max_grad_norm: float | None = None,
        normalize_advantages: bool = False,
        episodes_per_env: int = 1,
        baseline: Literal["none", "mean", "optimal", "value"] = "mean",
        discount_weights: bool = False,
        value_coef: float | None = None,
        shared_network: bool | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            env,
            num_envs=num_envs,
            lr=lr,
            max_grad_norm=max_grad_norm,
            normalize_advantages=normalize_advantages,
            **kwargs,
        )
        self.episodes_per_env = checks.count("episodes_per_env", episodes_per_env)
        self.baseline = checks.choice("baseline", baseline, ("none", "mean", "optimal", "value"))
        self.discount_weights = checks.flag("discount_weights", discount_weights)
        has_critic = baseline == "value"
        checks.only_with(
            "baseline='value'", has_critic, value_coef=value_coef, shared_network=shared_network
        )
        checks.only_with(
            "baseline='mean' or 'value' (it takes off the mean itself)",
            baseline in ("mean", "value"),
            normalize_advantages=normalize_advantages or None,
        )
        self.value_coef = checks.number("value_coef", checks.default(value_coef, 0.5), 0)
        self.build_network(self.critic_kind(shared_network) if has_critic else None)

    def learn(self, batch: TensorDict) -> None:
        steps = self._steps_of_whole_episodes(batch)
        observation, action_mask = steps["observation"], steps.get("action_mask")
        # Sums over steps, divided by the episodes: a mean over steps would be biased.
        episodes = self.num_envs * self.episodes_per_env
        value_loss = None
        if self.baseline == "value":
            policy, value = self.network(observation, action_mask)
            value_loss = (value - steps["return"]).square().sum() / episodes
            baseline = value.detach()
        else:
            policy = self.network.policy(observation, action_mask)
            baseline = self._constant_baseline(steps)
        advantage = steps["weight"] * self.standardized(steps["return"] - baseline)
        policy_loss = -(policy.log_prob(steps["action"]) * advantage).sum() / episodes
        loss = policy_loss - self.entropy_bonus(policy) * len(observation) / episodes
        self.update(loss if value_loss is None else loss + self.value_coef * value_loss)

        self.record_losses(policy, policy_loss, value_loss)
        if self.wants_diagnostics:
            self.record_step_size(policy, steps)
        if value_loss is not None:
            fit = returns.explained_variance(baseline, steps["return"])
            self.record("critic/explained_variance", fit)

    def _steps_of_whole_episodes(self, batch: TensorDict) -> Minibatch:
        done, counted = batch["done"], batch["counted"]
        reward, cut_off = to_numpy(batch["reward"]).copy(), done & ~batch["terminated"] & counted
        if self.baseline == "value" and cut_off.any():
            remainder = self.estimate_values(batch["next_observation"][cut_off])
            reward[to_numpy(cut_off)] += self.gamma * remainder
        decay = self.gamma if self.discount_weights else 1.0
        steps = {
            key: batch[key] for key in ("observation", "action", "action_mask") if key in batch
        }
        steps["return"] = to_tensor(returns.gae(reward, to_numpy(done), self.gamma, 1.0), like=done)
        steps["weight"] = decay ** returns.steps_into_episode(done)
        return {key: value[counted] for key, value in steps.items()}

    def _constant_baseline(self, steps: Minibatch) -> Tensor:
        if self.baseline == "none":
            return steps["return"].new_zeros(())
        if self.baseline == "mean":
            terms = torch.stack([(steps["weight"] * steps["return"]).sum(), steps["weight"].sum()])
        else:
            with self.evaluating(), torch.autocast(self.device.type, enabled=False):
                scores = squared_scores(
                    self.network, steps["observation"], steps["action"], steps.get("action_mask")
                )
            terms = optimal_baseline_terms(steps["return"], scores, steps["weight"])
        numerator, denominator = self.ranks.mean(terms)
        return numerator / denominator.clamp(min=torch.finfo(terms.dtype).tiny)

    # Iterations differ in length, so the timestep count, not Lightning's, ends an epoch.

    def make_loader(self, simulator: Simulator) -> EpisodeLoader:
        return EpisodeLoader(simulator, self, self.episodes_per_env)

    def iteration_timesteps(self) -> int:
        return sum(self.ranks.gather(self.loader.timesteps_collected))

    def training_step(self, batch: TensorDict, batch_idx: int) -> None:
        epoch = self.timesteps // self.timesteps_per_epoch
        super().training_step(batch, batch_idx)
        if self.timesteps // self.timesteps_per_epoch > epoch:
            self.loader.epoch_is_over = True
            self._validate_after(batch_idx + 1)

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        self.loader.epoch_is_over = False
        self._validate_after(len(self.loader))

    def _validate_after(self, iterations: int) -> None:
        interval = self.trainer.val_check_interval
        if isinstance(interval, float) and interval == 1:  # else the user has a rhythm of their own
            self.trainer.val_check_batch = iterations
