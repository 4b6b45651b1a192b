"""The policy-gradient family: a stochastic policy, improved on its own fresh rollouts."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Literal, NoReturn

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.acting.agent import action_probabilities
from lit_drl.acting.recurrent_state import RecurrentState, with_reward
from lit_drl.data import minibatches, sequences
from lit_drl.data.minibatches import Minibatch
from lit_drl.errors import ConfigError
from lit_drl.functional import returns
from lit_drl.functional.arrays import Array, beside, copy_of, library_of, to_array, to_tensor
from lit_drl.functional.policy import squared_excess
from lit_drl.networks.actor_critic import ActorCriticNetwork, Critic
from lit_drl.networks.distributions import Distribution, distribution
from lit_drl.networks.memory import RecurrentNetwork
from lit_drl.networks.normalization import ClippedMoments, RewardScale, in_env_units
from lit_drl.settings.declare import Auto, AutoSchedule, Defaults, Derived, Setting, When, setting
from lit_drl.settings.defaults import (
    by_network,
    falling_rate,
    hidden_layers,
    is_legacy,
    unless,
)
from lit_drl.settings.resolve import Settings
from lit_drl.training.agent_settings import CriticSettings, may_share_a_network
from lit_drl.training.intrinsic import ENV_REWARD
from lit_drl.training.memory_settings import check_memory_settings, memory_design
from lit_drl.training.module import Algorithm
from lit_drl.training.optimization.graph import Scalars
from lit_drl.training.shared_settings import (
    NetworkSettings,
    architecture_of,
    check_network_settings,
)
from lit_drl.training.warmup import WarmupSettings

EVALUATION_PASS_BYTES = 2**22  # of observations at once, to bound the memory that images take
SHARED_IF_ENCODER = Derived(
    "true for images and your own encoder, if both read the same keys",
    may_share_a_network,
    is_stored=False,
)


def has_box_actions(settings: Settings) -> bool:
    return settings.spaces.action.box_dims > 0


def default_entropy_coef(small: float) -> Derived:
    # A Gaussian's entropy has no maximum, so a bonus may widen it without end.
    return unless("for Box actions", has_box_actions, 0.0, by_network(small, 0.0))


def rollout_size(settings: Settings) -> int:
    return settings.num_agents * settings.rollout_length


def steps_that_suit(settings: Settings) -> int:
    timesteps = max(8 * 128, settings.total_timesteps // 64)
    return min(128, max(8, timesteps // settings.num_agents))


class ActorCritic(NetworkSettings, CriticSettings, WarmupSettings, Algorithm):
    """The base of the policy gradients.

    A subclass provides `improve`, which gets a flat rollout with its advantages.
    """

    rollout_length: Auto[int] = setting(
        "Steps of each env in an iteration.",
        default=Derived(
            "128, or down to 8 with so many envs that it makes few rollouts", steps_that_suit
        ),
        when=When.BETWEEN_FITS,
    )
    advantage: Setting[Literal["gae", "normalized_gae", "n_step"]] = setting(
        "Generalised advantage estimation (GAE), the paper's normalised GAE, or n-step advantages.",
        default="gae",
    )
    gae_lambda: Auto[float] = setting(
        "GAE's λ.",
        default=0.95,
        high=1,
        only_with=("a GAE advantage", lambda settings: settings.advantage != "n_step"),
        usually_applies=True,
    )
    n_step: Auto[int] = setting(
        "Rewards summed before bootstrapping.",
        default=Derived("rollout_length", lambda settings: settings.rollout_length),
        only_with=("advantage='n_step'", lambda settings: settings.advantage == "n_step"),
    )
    shared_network: Auto[bool] = setting(
        "The actor and the critic share all but their heads.",
        default=SHARED_IF_ENCODER,
        when=When.NEVER,
    )
    entropy_coef: AutoSchedule = setting(
        "The coefficient of the entropy bonus, or a schedule.", default=0.0
    )
    bounds_coef: Auto[float] = setting(
        "The coefficient of a penalty on a mean action outside the bounds.",
        default=1.0,
        only_with=("Box actions", has_box_actions),
    )
    squash_mean: Setting[bool] = setting(
        "tanh keeps the mean action within its bounds, as in the policies of BC and IQL.",
        default=False,
        only_with=("Box actions", has_box_actions),
        when=When.NEVER,
    )
    normalize_advantages: Setting[bool] = setting(
        "Standardise each update's advantages to mean 0 and variance 1.", default=True
    )
    orthogonal_init: Setting[bool] = setting(
        "Start from orthogonal weights and a near-uniform policy.", default=True, when=When.NEVER
    )
    defaults = Defaults(
        num_envs=8,
        lr=falling_rate(1e-3, 1e-3),
        hidden_sizes=hidden_layers(64, 64),
        activation=unless(
            "after a built-in image encoder",
            lambda s: (
                s.spaces.observation.has_images and not isinstance(s.encoder, torch.nn.Module)
            ),
            "relu",
            "tanh",
        ),
        max_grad_norm=0.5,
    )
    schedules: ClassVar[tuple[str, ...]] = ("entropy_coef",)
    uses_ratios = True

    # What a subclass provides

    @abstractmethod
    def improve(self, batch: Minibatch) -> None:
        """All the updates of one iteration.

        The keys: observation, action, advantage, value_target; policy (the distribution's
        parameters) and, with `uses_ratios`, log_prob, as they were when acting; and action_mask if
        the env has one.
        """

    # What a subclass may use

    def policy_and_value(self, batch: Minibatch) -> tuple[Distribution, Tensor]:
        """For a rollout or a minibatch, with its masks and any memory."""
        return self.network.of_batch(batch)

    def policy_from(self, parameters: Tensor) -> Distribution:
        return distribution(self.spaces.action, parameters)

    def passes(self, batch: Minibatch, size: int, count: int) -> Iterator[Iterable[Minibatch]]:
        """`count` epochs of shuffled minibatches. With a memory, whole sequences are shuffled."""
        return (sequences if self.memory_width else minibatches).passes(
            batch, size, count, self.rng
        )

    def standardized(self, advantage: Tensor) -> Tensor:
        return self.ranks.standardize(advantage) if self.normalize_advantages else advantage

    def entropy_bonus(self, policy: Distribution, scalars: Scalars | None = None) -> Tensor | float:
        """A loss that is to be compiled passes its `scalars`."""
        scalars = self.scalars() if scalars is None else scalars
        return (
            scalars["entropy_coef"] * policy.entropy().mean() if "entropy_coef" in scalars else 0.0
        )

    def policy_bonus(self, policy: Distribution, scalars: Scalars | None = None) -> Tensor | float:
        """The entropy bonus, less a penalty on means outside the actions' bounds.

        Out there every sample is clipped alike, so no advantage would lead the mean back.
        """
        bonus = self.entropy_bonus(policy, scalars)
        if not (self.spaces.action.box_dims and self.bounds_coef):
            return bonus
        return bonus - self.bounds_coef * squared_excess(policy.mean, self._limits)

    def record_entropy(self, parameters: Tensor) -> None:
        entropy = self.policy_from(parameters.detach()).entropy().mean()
        self.record("policy/entropy", entropy)
        self.record("loss/entropy", -self.entropy_coef(self.timesteps) * entropy)

    def record_step_size(self, before: Tensor, batch: Minibatch) -> None:
        """Log the KL divergence by which an update has moved the policy from these parameters."""
        with self.acting(), torch.no_grad():
            self.record("policy/kl", self.network.policy_of(batch).kl_from(before).mean())

    # Learning

    def before_learning(self, batch: TensorDict) -> None:
        super().before_learning(batch)
        if self.takes_reward:  # the one that it gets when it acts
            batch.set(ENV_REWARD, batch.get(ENV_REWARD, batch["reward"]))
            batch.set("next_memory", with_reward(batch["next_memory"], batch[ENV_REWARD]))
        if self.return_moments is not None:
            batch.set("reward", self._scaled_rewards(batch, self.return_moments))

    def after_learning(self, batch: TensorDict) -> None:
        super().after_learning(batch)
        if self.takes_reward:
            self._measure_input_rewards(batch[ENV_REWARD].flatten())

    def before_training(self) -> None:
        super().before_training()
        if self.takes_reward and not self.timesteps:  # an episode starts with a reward of 0
            self._measure_input_rewards(torch.zeros(1, device=self.device))

    def _measure_input_rewards(self, rewards: Tensor) -> None:
        scale = getattr(self.network, "reward_moments", None)
        if scale is not None and not self.freeze_statistics:
            scale.update(rewards, self.ranks.mean)

    def learn(self, batch: TensorDict) -> None:
        rollout = dict(batch.items())
        reward, terminated, done = (to_array(rollout[k]) for k in ("reward", "terminated", "done"))
        value, next_value = self._values(rollout, cut_off=done & ~terminated)
        td_error = reward + self.gamma * next_value * ~terminated - value
        advantage = self._advantages(td_error, done)
        kept = ("observation", "action", "policy", "action_mask", "memory")
        flat = {key: rollout[key].flatten(0, 1) for key in kept if key in rollout}
        if self.memory_width:
            flat |= sequences.order_of(rollout, self._settings.sequence_length)
        flat["advantage"] = to_tensor(advantage.ravel(), like=flat["action"])
        flat["value_target"] = to_tensor((advantage + value).ravel(), like=flat["action"])
        if self.uses_ratios:
            flat["log_prob"] = self.policy_from(flat["policy"]).log_prob(flat["action"])
        if self.wants_diagnostics:
            target = flat["value_target"]
            fit = returns.explained_variance(target - flat["advantage"], target)
            self.record("critic/explained_variance", fit)
        self.improve(flat)

    def estimate_values(self, batch: Minibatch) -> Tensor:
        size = max(1, EVALUATION_PASS_BYTES // self.spaces.observation.nbytes)
        with self.acting(), torch.no_grad():
            pieces = minibatches.split(batch, size)
            return torch.cat([self.network.value_of(piece) for piece in pieces])

    def _values(self, rollout: Minibatch, cut_off: Array) -> tuple[Array, Array]:
        """Of each observation and of its true successor, shape [envs, steps]."""
        # Most successors are the next step's observation. The rest need values of their own.
        apart = copy_of(cut_off)
        apart[:, -1] = True
        # A final observation gets the memory that it would have had, had the episode gone on.
        keys = [key for key in ("observation", "memory") if key in rollout]
        successors: Minibatch = {key: rollout[f"next_{key}"][apart] for key in keys}
        if "value" in rollout:
            value, extra = to_array(rollout["value"]), to_array(self.estimate_values(successors))
        else:
            own = rollout["observation"].flatten(0, 1)
            both = {"observation": torch.cat([own, successors["observation"]])}
            values = to_array(self.estimate_values(both))
            value, extra = values[: len(own)].reshape(apart.shape), values[len(own) :]
        next_value = library_of(value).roll(value, -1, 1)
        next_value[apart] = extra
        return value, next_value

    def _advantages(self, td_error: Array, done: Array) -> Array:
        if self.advantage == "n_step":
            return returns.n_step_advantage(td_error, done, self.gamma, self.n_step)
        estimator = returns.gae if self.advantage == "gae" else returns.normalized_gae
        return estimator(td_error, done, self.gamma, self.gae_lambda)

    def _scaled_rewards(self, batch: TensorDict, moments: RewardScale | ClippedMoments) -> Tensor:
        self._running_return: Array
        reward = batch["reward"]
        returns, done = copy_of(to_array(reward)), to_array(batch["done"])
        self._running_return = beside(returns, self._running_return)
        for step in range(returns.shape[1]):
            returns[:, step] += self.gamma * self._running_return[: len(returns)]
            self._running_return = returns[:, step] * ~done[:, step]
        if not self.freeze_statistics:
            moments.update(to_tensor(returns.ravel(), like=reward), self.ranks.mean)
        return moments.scale(reward)

    # Acting

    def value(self, observation: Any) -> Tensor:
        """The critic's estimate for one raw observation, in the env's own units of reward."""
        if self.memory_width:
            self._refuse_without_memory("value")
        if self.network.value_head is None:
            raise ConfigError(f"This {type(self).__name__} has no critic. Set baseline='value'.")
        with self.evaluating():
            return self.in_reward_units(self.network.value(self.encode(observation))[0])

    def action_probabilities(self, observation: Any, action_mask: Any = None) -> Any:
        """The probability of each discrete action, [actions]. A forbidden one has 0.

        A batch of observations gets [batch, actions]. MultiDiscrete and MultiBinary actions get a
        list, with one such tensor for each dimension. A Dict or a Tuple gets those nested as it is,
        with None for each Box.
        """
        if self.memory_width:
            self._refuse_without_memory("probabilities")
        return action_probabilities(self, self.network.policy, observation, action_mask)

    def in_reward_units(self, value: Tensor) -> Tensor:
        return in_env_units(value, self.return_moments)

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        if self.memory_width:
            self._refuse_without_memory("action")
        policy = self.network.policy(observation, action_mask)
        return policy.mode() if rng is None else policy.sample(rng)

    def choose_from_memory(
        self,
        observation: Tensor,
        action_mask: Tensor | None,
        rng: np.random.Generator | None,
        memory: Tensor,
    ) -> tuple[Tensor, Tensor]:
        if not isinstance(self.network, RecurrentNetwork):
            return super().choose_from_memory(observation, action_mask, rng, memory)
        step = self.network.step(observation, action_mask, memory, rng)
        return step["action"], step["next_memory"]

    def explore(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        if isinstance(self.network, RecurrentNetwork):
            memory = self._recurrent_state.before_step(self, self.loader.simulator)
            step = self.network.step(observation, action_mask, memory, self.rng)
            self._recurrent_state.latest = step["next_memory"]
            return step
        # A shared network gives the value for free. A separate critic takes the rollout at once.
        if self.network.is_shared:
            policy, value = self.network(observation, action_mask)
            return {"action": policy.sample(self.rng), "policy": policy.parameters, "value": value}
        policy = self.network.policy(observation, action_mask)
        return {"action": policy.sample(self.rng), "policy": policy.parameters}

    def _refuse_without_memory(self, answer: str) -> NoReturn:
        raise ConfigError(
            f"This {type(self).__name__} has a memory, so one observation does not decide its "
            f"{answer}. Make a player = model.player(), call player.act(observation) at each "
            "step, and player.reset() before each episode."
        )

    def start_rank_state(self) -> None:
        self._running_return = np.zeros(self._settings.num_agents, dtype=np.float32)
        self._recurrent_state = RecurrentState()

    def rank_state(self) -> dict[str, Any]:
        state = {"running_return": torch.as_tensor(self._running_return).cpu().clone()}
        if self.memory_width:
            state["memory"] = self._recurrent_state.before_step(self, self.loader.simulator).cpu()
        return state

    def load_rank_state(self, state: dict[str, Any]) -> None:
        self._running_return = state["running_return"].numpy()
        self._recurrent_state.latest = state.get("memory")

    # Construction

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        check_network_settings(settings)
        declared = settings.arguments.declared
        if "n_step" in declared:
            checks.at_most("n_step", settings.n_step, "rollout_length", settings.rollout_length)
        if "batch_size" in declared:
            size = rollout_size(settings)
            checks.at_most("batch_size", settings.batch_size, "num_envs × rollout_length", size)
        if "memory" in declared:
            check_memory_settings(settings)

    def _add_learners(self) -> None:
        self.learner = self.add_learner(self.parameters)

    def _critic(self) -> Critic | None:
        return "shared" if self.shared_network else "separate"

    def _build_networks(self) -> None:
        self._limits: Tensor
        self.register_buffer("_limits", torch.tensor(self.spaces.action.limits), persistent=False)
        scale = ClippedMoments() if is_legacy(self._settings) else RewardScale(is_centred=True)
        self.return_moments = scale if self.normalize_rewards else None
        self.architecture, design = architecture_of(self._settings), memory_design(self._settings)
        actions, critic = self.spaces.action, self._critic()
        options = {"orthogonal": self.orthogonal_init}
        self.network: ActorCriticNetwork
        if design is None:
            self.network = ActorCriticNetwork(self.architecture, actions, critic, **options)
            self.memory_width, self.takes_reward = 0, False
        else:
            self.network = RecurrentNetwork(self.architecture, actions, critic, design, **options)
            self.memory_width, self.takes_reward = self.network.width, design.takes_reward
        if self.squash_mean:
            self.network.actor.is_squashed = torch.tensor(actions.is_bounded)

    def policy_parameters(self) -> list[torch.nn.Parameter]:
        return list(self.network.actor.parameters())

    def trained_networks(self) -> list[ActorCriticNetwork]:
        return [self.network]
