"""Policy gradients on fixed-length rollouts, with advantages from a critic."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.policy_gradient import PolicyGradient
from lit_drl.data.minibatches import Minibatch, passes
from lit_drl.envs.source import Env
from lit_drl.functional import returns
from lit_drl.functional.arrays import to_numpy, to_tensor
from lit_drl.networks.distributions import Distribution
from lit_drl.training.defaults import Defaults


class ActorCritic(PolicyGradient):
    """A subclass provides `improve`, which gets a flat rollout with its advantages.

    Args:
        rollout_length: Steps of each env in an iteration.
        advantage: The usual GAE, the paper's normalised GAE, or plain n-step advantages.
        gae_lambda: For either GAE. Default: 0.95, but 0.98 for PPO's "gae" with an MLP.
        n_step: For n-step advantages. Default: to the end of the rollout.
        shared_network: Actor and critic share all but their heads. Default: for images and for
            your own encoder.
    """

    defaults = PolicyGradient.defaults | Defaults({"gae_lambda": 0.95})
    uses_ratios = True

    def __init__(
        self,
        env: Env,
        *,
        rollout_length: int = 128,
        advantage: Literal["gae", "normalized_gae", "n_step"] = "gae",
        gae_lambda: float | None = None,
        n_step: int | None = None,
        shared_network: bool | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, **kwargs)
        self.rollout_length = checks.count("rollout_length", rollout_length)
        self.advantage = checks.choice("advantage", advantage, ("gae", "normalized_gae", "n_step"))
        checks.only_with("advantage='n_step'", advantage == "n_step", n_step=n_step)
        checks.only_with("a GAE advantage", advantage != "n_step", gae_lambda=gae_lambda)
        decay = checks.default(gae_lambda, self.usual["gae_lambda"] if advantage == "gae" else 0.95)
        self.gae_lambda = checks.number("gae_lambda", decay, 0, 1)
        self.n_step = checks.count("n_step", checks.default(n_step, self.rollout_length))
        checks.at_most("n_step", self.n_step, "rollout_length", self.rollout_length)
        self.build_network(self.critic_kind(shared_network))

    @abstractmethod
    def improve(self, batch: Minibatch) -> None:
        """All the updates of one iteration.

        The keys: observation, action, advantage, value_target; policy (the distribution's
        parameters) and, with `uses_ratios`, log_prob, as they were when acting; and action_mask if
        the env has one.
        """

    def explore(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        # A shared network gives the value for free. A separate critic takes the rollout at once.
        if self.network.is_shared:
            policy, value = self.network(observation, action_mask)
            return {"action": policy.sample(self.rng), "policy": policy.parameters, "value": value}
        policy = self.network.policy(observation, action_mask)
        return {"action": policy.sample(self.rng), "policy": policy.parameters}

    def learn(self, batch: TensorDict) -> None:
        rollout = dict(batch.items())
        reward, terminated, done = (to_numpy(rollout[k]) for k in ("reward", "terminated", "done"))
        value, next_value = self._values(rollout, cut_off=done & ~terminated)
        td_error = reward + self.gamma * next_value * ~terminated - value
        advantage = self._advantages(td_error, done)
        flat = self.flattened(rollout)
        flat["advantage"] = to_tensor(advantage.ravel(), like=flat["action"])
        flat["value_target"] = to_tensor((advantage + value).ravel(), like=flat["action"])
        if self.uses_ratios:
            flat["log_prob"] = self.policy_from(flat["policy"]).log_prob(flat["action"])
        if self.wants_diagnostics:
            target = flat["value_target"]
            fit = returns.explained_variance(target - flat["advantage"], target)
            self.record("critic/explained_variance", fit)
        self.improve(flat)

    def flattened(self, rollout: Minibatch) -> Minibatch:
        kept = ("observation", "action", "policy", "action_mask")
        return {key: rollout[key].flatten(0, 1) for key in kept if key in rollout}

    def passes(self, batch: Minibatch, size: int, count: int) -> Iterator[Iterable[Minibatch]]:
        return passes(batch, size, count, self.rng)

    def successor_values(self, rollout: Minibatch, which: np.ndarray) -> np.ndarray:
        return self.estimate_values(rollout["next_observation"][which])

    def policy_and_value(self, batch: Minibatch) -> tuple[Distribution, Tensor]:
        return self.network(batch["observation"], batch.get("action_mask"))

    def checked_batch_size(self, batch_size: int | None) -> int:
        rollout_size = self.num_envs * self.rollout_length
        # Not stored, so that it can shrink on a resume with fewer envs.
        usual = min(self.usual["batch_size"], rollout_size)
        size = checks.count("batch_size", checks.default(batch_size, usual))
        return checks.at_most("batch_size", size, "num_envs × rollout_length", rollout_size)

    def _values(self, rollout: Minibatch, cut_off: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each observation and of its true successor, shape [envs, steps]."""
        # Most successors are the next step's observation. The rest need values of their own.
        apart = cut_off.copy()
        apart[:, -1] = True
        if "value" in rollout:
            value, extra = to_numpy(rollout["value"]), self.successor_values(rollout, apart)
        else:
            successors = rollout["next_observation"][apart]
            both = self.estimate_values(
                torch.cat([rollout["observation"].flatten(0, 1), successors])
            )
            value, extra = both[: apart.size].reshape(apart.shape), both[apart.size :]
        next_value = np.roll(value, -1, 1)
        next_value[apart] = extra
        return value, next_value

    def _advantages(self, td_error: np.ndarray, done: np.ndarray) -> np.ndarray:
        if self.advantage == "n_step":
            return returns.n_step_advantage(td_error, done, self.gamma, self.n_step)
        estimator = returns.gae if self.advantage == "gae" else returns.normalized_gae
        return estimator(td_error, done, self.gamma, self.gae_lambda)
