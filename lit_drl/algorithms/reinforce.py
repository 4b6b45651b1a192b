"""REINFORCE."""

from typing import Any, Literal

import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.policy_gradient import PolicyGradient
from lit_drl.data.minibatches import Minibatch
from lit_drl.data.rollouts import EpisodeLoader
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import Env
from lit_drl.functional import returns
from lit_drl.functional.arrays import to_numpy, to_tensor
from lit_drl.networks.scores import squared_scores
from lit_drl.training.baselines import OtherEpisodes
from lit_drl.training.deep import Scalars
from lit_drl.training.defaults import Defaults
from lit_drl.training.optimization.graph import Extras


class REINFORCE(PolicyGradient):
    """REINFORCE: one step up the Monte Carlo policy gradient for each batch of whole episodes.

    Args:
        episodes_per_env: Episodes that each env plays in an iteration.
        baseline: Taken off the returns: nothing, the other episodes' mean, their
            variance-optimal constant, or a learned value.
        discount_weights: Weigh step t by γ^t, as the discounted objective's true gradient does.
        value_coef: The weight of the learned value's loss. Default: 0.5.
        shared_network: The learned value shares all but its head with the policy. Default: for
            images and for your own encoder.
    """

    defaults = PolicyGradient.defaults | Defaults(
        general={"lr": 3e-3},
        # With standardised inputs, more seeds settle for a poor habit on CartPole.
        for_mlp={"lr": {"start": 1e-2, "end": 0.0}, "normalize_observations": False},
    )

    def __init__(
        self,
        env: Env,
        *,
        num_envs: int = 4,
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
        self._others = OtherEpisodes()
        self.build_network(self.critic_kind(shared_network) if has_critic else None)

    def learn(self, batch: TensorDict) -> None:
        steps = self._steps_of_whole_episodes(batch)
        steps["advantage"] = self._advantages(steps)
        # Each batch has a length of its own, so there is nothing to gain from compiling.
        loss, extras = self.loss(steps, self.scheduled("entropy_coef"))
        self.update(loss)
        self.record_losses(extras)
        if self.wants_diagnostics:
            self.record_step_size(extras["policy"].detach(), steps)

    def loss(self, steps: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        observation, action_mask = steps["observation"], steps.get("action_mask")
        # Sums over steps, divided by the episodes: a mean over steps would be biased.
        episodes, extras = self.num_envs * self.episodes_per_env, {}
        if self.baseline == "value":
            policy, value = self.network(observation, action_mask)
            extras["value_loss"] = (value - steps["return"]).square().sum() / episodes
        else:
            policy = self.network.policy(observation, action_mask)
        weighted = steps["weight"] * steps["advantage"]
        policy_loss = -(policy.log_prob(steps["action"]) * weighted).sum() / episodes
        loss = policy_loss - self.policy_bonus(policy, scalars) * len(observation) / episodes
        loss = loss + self.value_coef * extras.get("value_loss", 0.0)
        return loss, extras | {"policy": policy.parameters, "policy_loss": policy_loss}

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
        steps["ends"] = batch.get("restarted", done)  # a lost life in Atari ends no game
        rows = counted.flatten().nonzero()[:, 0]
        steps = {key: value.flatten(0, 1)[rows] for key, value in steps.items()}
        ends = steps.pop("ends").long()
        return steps | {"episode": ends.cumsum(0) - ends}

    def _advantages(self, steps: Minibatch) -> Tensor:
        """Nothing that is taken off an episode's returns, or scales them, depends on it."""
        advantage, episode = steps["return"], steps["episode"]
        if self.baseline == "value":
            value = to_tensor(self.estimate_values(steps["observation"]), like=advantage)
            self.record("critic/explained_variance", returns.explained_variance(value, advantage))
            advantage = advantage - value
        if self.normalize_advantages:  # which takes off a mean, so `baseline="mean"` needs no other
            ones = torch.ones_like(advantage)
            centred = advantage - self._others.ratio(advantage, ones, episode, self.ranks)
            return centred / self._others.deviation(centred, self.ranks)
        if self.baseline == "mean":
            weight = steps["weight"]
            return advantage - self._others.ratio(weight * advantage, weight, episode, self.ranks)
        if self.baseline == "optimal":
            with self.evaluating(), torch.autocast(self.device.type, enabled=False):
                score = squared_scores(
                    self.network, steps["observation"], steps["action"], steps.get("action_mask")
                )
            numerator = steps["weight"] * score * advantage
            return advantage - self._others.ratio(numerator, score, episode, self.ranks)
        return advantage

    def make_loader(self, simulator: Simulator) -> EpisodeLoader:
        return EpisodeLoader(simulator, self, self.episodes_per_env)

    def rank_state(self) -> dict[str, Any]:
        return super().rank_state() | {"other_episodes": self._others.state_dict()}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        super().load_rank_state(state)
        self._others.load_state_dict(state.get("other_episodes", {}))  # version 1 has none
