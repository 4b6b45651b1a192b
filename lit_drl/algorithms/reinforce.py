"""REINFORCE."""

from typing import Any, Literal

import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl.algorithms.actor_critic import SHARED_IF_ENCODER, ActorCritic, default_entropy_coef
from lit_drl.data.minibatches import Minibatch
from lit_drl.functional import returns
from lit_drl.functional.arrays import to_array, to_tensor
from lit_drl.networks.actor_critic import Critic
from lit_drl.networks.scores import squared_scores
from lit_drl.settings.declare import Auto, Defaults, Setting, When, absent, setting, switching
from lit_drl.settings.defaults import falling_rate
from lit_drl.training.baselines import OtherEpisodes
from lit_drl.training.experience import Episodes
from lit_drl.training.optimization.graph import Extras, Scalars

_HAS_CRITIC = "baseline='value'", lambda settings: settings.baseline == "value"


class REINFORCE(ActorCritic):
    """REINFORCE: one step up the Monte Carlo policy gradient for each batch of whole episodes.

    Williams, "Simple statistical gradient-following algorithms for connectionist reinforcement
    learning" (1992).
    """

    episodes_per_env: Setting[int] = setting(
        "Episodes that each env plays in an iteration.", default=1
    )
    baseline: Setting[Literal["none", "mean", "optimal", "value"]] = setting(
        "What is subtracted from the returns: nothing, the other episodes' mean, their "
        "variance-optimal constant, or a learned value.",
        default="mean",
        when=switching(lambda baseline: baseline == "value", When.NEVER),
    )
    discount_weights: Setting[bool] = setting(
        "Weigh step t by γ^t, as the discounted objective's true gradient does.", default=False
    )
    value_coef: Auto[float] = setting(
        "The coefficient of the value loss.", default=0.5, only_with=_HAS_CRITIC
    )
    shared_network: Auto[bool] = setting(
        "The policy and the learned value share all but their heads.",
        default=SHARED_IF_ENCODER,
        only_with=_HAS_CRITIC,
        when=When.NEVER,
    )
    normalize_advantages: Setting[bool] = setting(
        "Standardise the advantages, by statistics of other episodes.",
        default=False,
        only_with=("baseline='mean' or 'value'", lambda s: s.baseline in ("mean", "value")),
    )
    rollout_length: Auto[int] = absent()
    advantage: Setting[Any] = absent()
    gae_lambda: Auto[float] = absent()
    n_step: Auto[int] = absent()
    defaults = Defaults(
        num_envs=4,
        lr=falling_rate(1e-2, 3e-3),
        max_grad_norm=None,
        # Without a bonus, more seeds end on a poor policy on CartPole and the example tasks.
        entropy_coef=default_entropy_coef(0.05),
    )
    experience_kind = Episodes

    def learn(self, batch: TensorDict) -> None:
        steps = self._steps_of_whole_episodes(batch)
        self.improve(steps | {"advantage": self._baselined(steps)})

    def improve(self, batch: Minibatch) -> None:
        # Each batch has a length of its own, so there is nothing to gain from compiling.
        loss, extras = self.loss(batch, self.scalars())
        self.update(loss)
        self.record_extras(extras)
        if self.wants_diagnostics:
            self.record_entropy(extras["_policy"])
            self.record_step_size(extras["_policy"].detach(), batch)

    def loss(self, steps: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        observation, action_mask = steps["observation"], steps.get("action_mask")
        # Sums over steps, divided by the episodes: a mean over steps would be biased.
        episodes, extras = self.num_envs * self.episodes_per_env, {}
        if self.baseline == "value":
            policy, value = self.network(observation, action_mask)
            extras["loss/value"] = (value - steps["return"]).square().sum() / episodes
        else:
            policy = self.network.policy(observation, action_mask)
        weighted = steps["weight"] * steps["advantage"]
        policy_loss = -(policy.log_prob(steps["action"]) * weighted).sum() / episodes
        loss = policy_loss - self.policy_bonus(policy, scalars) * len(observation) / episodes
        loss = loss + self.value_coef * extras.get("loss/value", 0.0)
        return loss, extras | {"_policy": policy.parameters, "loss/policy": policy_loss}

    def _steps_of_whole_episodes(self, batch: TensorDict) -> Minibatch:
        done, counted = batch["done"], batch["counted"]
        reward, cut_off = batch["reward"].clone(), done & ~batch["terminated"] & counted
        if self.baseline == "value" and cut_off.any():
            remainder = self.estimate_values({"observation": batch["next_observation"][cut_off]})
            reward[cut_off] += self.gamma * remainder
        decay = self.gamma if self.discount_weights else 1.0
        steps = {
            key: batch[key] for key in ("observation", "action", "action_mask") if key in batch
        }
        discounted = returns.gae(to_array(reward), to_array(done), self.gamma, 1.0)
        steps["return"] = to_tensor(discounted, like=done)
        steps["weight"] = decay ** returns.steps_into_episode(done)
        steps["ends"] = batch.get("restarted", done)  # a lost life in Atari ends no game
        rows = counted.flatten().nonzero()[:, 0]
        steps = {key: value.flatten(0, 1)[rows] for key, value in steps.items()}
        ends = steps.pop("ends").long()
        return steps | {"episode": ends.cumsum(0) - ends}

    def _baselined(self, steps: Minibatch) -> Tensor:
        """Nothing that is subtracted from an episode's returns, or scales them, depends on it."""
        advantage, episode = steps["return"], steps["episode"]
        if self.baseline == "value":
            value = self.estimate_values(steps)
            self.record("critic/explained_variance", returns.explained_variance(value, advantage))
            advantage = advantage - value
        if self.normalize_advantages:  # which subtracts a mean, so `baseline="mean"` needs no other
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

    def _critic(self) -> Critic | None:
        return super()._critic() if self.baseline == "value" else None

    def start_rank_state(self) -> None:
        super().start_rank_state()
        self._others = OtherEpisodes()

    def rank_state(self) -> dict[str, Any]:
        return super().rank_state() | {"other_episodes": self._others.state_dict()}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        super().load_rank_state(state)
        self._others.load_state_dict(state.get("other_episodes", {}))  # version 1 has none
