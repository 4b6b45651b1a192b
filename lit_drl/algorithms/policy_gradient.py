"""The policy-gradient family: a stochastic policy, perhaps a critic, and running normalisation."""

from typing import Any

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.envs.source import Env
from lit_drl.errors import ConfigError
from lit_drl.functional.arrays import to_numpy, to_tensor
from lit_drl.functional.policy import squared_excess
from lit_drl.functional.schedules import Scheduled
from lit_drl.networks.actor_critic import ActorCriticNetwork, Critic
from lit_drl.networks.distributions import Distribution, distribution
from lit_drl.networks.normalization import RunningMoments
from lit_drl.training.deep import DeepAlgorithm, Scalars
from lit_drl.training.defaults import Defaults
from lit_drl.training.optimization.graph import Extras

EVALUATION_PASS_BYTES = 2**22  # of observations at once, to bound the memory that images take


class PolicyGradient(DeepAlgorithm):
    """An algorithm that improves a stochastic policy on its own fresh experience.

    Args:
        entropy_coef: The weight of the entropy bonus, or a schedule. Default: 0, but 0.01 for PPO
            with an MLP and discrete actions.
        bounds_coef: For Box actions: the weight of a penalty on a mean outside the bounds.
            Default: 1.
        normalize_advantages: Shift and scale each update's advantages to mean 0 and deviation 1.
        normalize_rewards: Divide rewards by the running deviation of the discounted return.
            Default: with an MLP.
        orthogonal_init: Start from orthogonal weights and a near-uniform policy.
    """

    defaults = DeepAlgorithm.defaults | Defaults(
        general={
            "hidden_sizes": (64, 64),
            "activation": "tanh",
            "normalize_rewards": False,
            "entropy_coef": 0.0,
        },
        for_mlp={
            "lr": {"start": 1e-3, "end": 0.0},
            "normalize_observations": True,
            "normalize_rewards": True,
        },
    )
    _limits: Tensor

    def __init__(
        self,
        env: Env,
        *,
        num_envs: int = 8,
        max_grad_norm: float | None = 0.5,
        entropy_coef: Scheduled | None = None,
        bounds_coef: float | None = None,
        normalize_advantages: bool = True,
        normalize_rewards: bool | None = None,
        orthogonal_init: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, num_envs=num_envs, max_grad_norm=max_grad_norm, **kwargs)
        is_box = self.spaces.action.kind == "continuous"
        if is_box:  # a Gaussian's entropy has no top, so a bonus may widen it without end
            self.usual["entropy_coef"] = 0.0
        self.entropy_coef = self.schedule(
            "entropy_coef", self.or_usual("entropy_coef", entropy_coef)
        )
        checks.only_with("Box actions", is_box, bounds_coef=bounds_coef)
        self.bounds_coef = checks.number("bounds_coef", checks.default(bounds_coef, int(is_box)), 0)
        self.register_buffer("_limits", torch.tensor(self.spaces.action.limits), persistent=False)
        self.normalize_advantages = checks.flag("normalize_advantages", normalize_advantages)
        self.orthogonal_init = checks.flag("orthogonal_init", orthogonal_init)
        scales_rewards = checks.flag(
            "normalize_rewards", self.or_usual("normalize_rewards", normalize_rewards)
        )
        self.return_moments = RunningMoments() if scales_rewards else None
        self._running_return = np.zeros(self.num_envs, dtype=np.float32)

    def build_network(self, critic: Critic | None) -> None:
        with self.building_networks():
            self.network = self.new_network(
                critic, normalize=self.normalize_observations, orthogonal=self.orthogonal_init
            )

    def new_network(self, critic: Critic | None, **options: bool) -> ActorCriticNetwork:
        return ActorCriticNetwork(self.architecture, self.spaces.action, critic, **options)

    def critic_kind(self, shared_network: bool | None) -> Critic:
        """By default an encoder worth sharing is shared, and a small MLP is not."""
        usually = self.spaces.observation.has_images or self.has_own_encoder
        shared = checks.flag("shared_network", checks.default(shared_network, usually))
        return "shared" if shared else "separate"

    def value(self, observation: Any) -> Tensor:
        """The critic's estimate for one raw observation, in the env's own units of reward."""
        if self.network.value_head is None:
            raise ConfigError(f"This {type(self).__name__} has no critic. Set baseline='value'.")
        with self.evaluating():
            return self.in_reward_units(self.network.value(self.encode(observation))[0])

    def in_reward_units(self, value: Tensor) -> Tensor:
        return value if self.return_moments is None else value * self.return_moments.deviation

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        policy = self.network.policy(observation, action_mask)
        return policy.mode() if rng is None else policy.sample(rng)

    def training_step(self, batch: TensorDict, batch_idx: int) -> None:
        self._latest_observations = batch["observation"]
        if self.return_moments is not None:
            batch.set("reward", self._scaled_rewards(batch, self.return_moments))
        super().training_step(batch, batch_idx)

    def latest_observations(self) -> Tensor:
        return self._latest_observations.flatten(0, 1)

    def standardized(self, advantage: Tensor) -> Tensor:
        return self.ranks.standardize(advantage) if self.normalize_advantages else advantage

    def entropy_bonus(self, policy: Distribution, scalars: Scalars | None = None) -> Tensor | float:
        """A pure loss gives the `scalars`, which hold entropy_coef."""
        if not self.entropy_coef.peak:
            return 0.0
        weight = self.entropy_coef(self.timesteps) if scalars is None else scalars["entropy_coef"]
        return weight * policy.entropy().mean()

    def policy_bonus(self, policy: Distribution, scalars: Scalars | None = None) -> Tensor | float:
        """The entropy bonus, less a penalty on means outside the actions' bounds.

        Out there every sample is clipped alike, so no advantage would lead the mean back.
        """
        bonus = self.entropy_bonus(policy, scalars)
        if not self.bounds_coef:
            return bonus
        return bonus - self.bounds_coef * squared_excess(policy.mode(), self._limits)

    def policy_of(self, batch: dict[str, Tensor]) -> Distribution:
        return self.network.policy(batch["observation"], batch.get("action_mask"))

    def policy_from(self, parameters: Tensor) -> Distribution:
        return distribution(self.spaces.action, parameters)

    def estimate_values(self, observations: Tensor) -> np.ndarray:
        size = max(1, EVALUATION_PASS_BYTES // self.spaces.observation.nbytes)
        with self.acting(), torch.no_grad():
            pieces = observations.split(size)
            return np.concatenate([to_numpy(self.network.value(piece)) for piece in pieces])

    def record_losses(self, extras: Extras) -> None:
        """From a loss's "policy" parameters, its "policy_loss", and any "value_loss"."""
        entropy = self.policy_from(extras["policy"].detach()).entropy().mean()
        self.record("policy/entropy", entropy)
        self.record("loss/entropy", -self.entropy_coef(self.timesteps) * entropy)
        self.record("loss/policy", extras["policy_loss"])
        if "value_loss" in extras:
            self.record("loss/value", extras["value_loss"])

    def record_step_size(self, before: Tensor, batch: dict[str, Tensor]) -> None:
        """Log how far an update has moved the policy from these parameters."""
        with self.acting(), torch.no_grad():
            self.record("policy/kl", self.policy_of(batch).kl_from(before).mean())

    def rank_state(self) -> dict[str, Any]:
        return {"running_return": torch.tensor(self._running_return)}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        self._running_return = state["running_return"].numpy()

    def _scaled_rewards(self, batch: TensorDict, moments: RunningMoments) -> Tensor:
        reward = batch["reward"]
        returns, done = to_numpy(reward).copy(), to_numpy(batch["done"])
        for step in range(returns.shape[1]):
            returns[:, step] += self.gamma * self._running_return
            self._running_return = returns[:, step] * ~done[:, step]
        moments.update(to_tensor(returns.ravel(), like=reward), self.ranks.mean)
        return moments.scale(reward)
