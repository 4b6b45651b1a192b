"""The DQN family: Q-learning from a replay buffer, and the extensions that compose."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, Literal

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor, nn

from lit_drl import checks
from lit_drl.acting.exploration import EpsilonGreedy, normal_draws, require_discrete_actions
from lit_drl.data.minibatches import Minibatch
from lit_drl.errors import ConfigError
from lit_drl.functional.td import greedy_action, of_action
from lit_drl.networks.noisy import NoisyLinear, noise_magnitude, noise_size
from lit_drl.networks.normalization import RewardScale, in_env_units
from lit_drl.networks.q_network import QNetwork
from lit_drl.networks.seeding import SeededWeights
from lit_drl.settings.declare import Auto, AutoSchedule, Defaults, Setting, When, setting
from lit_drl.settings.defaults import (
    by_network,
    falling_rate,
    has_own_encoder,
    hidden_layers,
    image_sides,
    is_small,
    unless,
)
from lit_drl.settings.resolve import Settings
from lit_drl.spaces.description import Spaces
from lit_drl.training.module import Algorithm
from lit_drl.training.optimization.graph import Extras, Scalars
from lit_drl.training.replay import Replay, mean_error
from lit_drl.training.replay_settings import (
    HAS_TARGET,
    ReplaySettings,
    check_replay_settings,
    n_steps,
    pace,
)
from lit_drl.training.resets import ResetSettings, check_reset_settings, latest_reset, reset
from lit_drl.training.shared_settings import (
    NetworkSettings,
    architecture_of,
    check_network_settings,
)
from lit_drl.training.warmup import WarmupSettings

Networks = tuple[QNetwork, QNetwork, QNetwork]
"""The one that evaluates the next action, the one that chooses it, and the one that learns."""


class ValueBased(NetworkSettings, ReplaySettings, ResetSettings, WarmupSettings, Algorithm):
    """The base of the DQN family.

    A subclass says what the network's output means, what its target is, and how far apart they are.
    """

    layer_norm: Auto[bool] = setting(
        "LayerNorm after each hidden layer.",
        default=unless(
            "with the fast encoder", lambda s: s.encoder == "fast", True, by_network(True, False)
        ),
        when=When.NEVER,
    )
    epsilon: AutoSchedule = setting(
        "The chance of a random action in ε-greedy exploration, or a schedule.",
        default=unless(
            "if noisy",
            lambda settings: settings.noisy,
            0.0,
            by_network(
                {"start": 1.0, "end": 0.05, "fraction": 0.1},
                {"start": 1.0, "end": 0.02, "fraction": 0.2},
            ),
        ),
        high=1,
        is_stored=False,
    )
    is_double: Setting[bool] = setting(
        "Double Q-learning: the online network chooses the next action, and the target network "
        "evaluates it.",
        alias="double",
        default=False,
        only_with=HAS_TARGET,
    )
    dueling: Setting[bool] = setting(
        "A dueling network: separate heads for the value and the advantages.",
        default=False,
        when=When.NEVER,
    )
    dueling_center: Auto[Literal["mean", "max"]] = setting(
        "What is subtracted from the advantages.",
        default="mean",
        only_with="dueling",
        when=When.NEVER,
    )
    noisy: Setting[bool] = setting(
        "NoisyNet exploration: linear layers with learned noise.", default=False, when=When.NEVER
    )
    noise: Auto[Literal["factorised", "independent"]] = setting(
        "One draw for each input and output of a layer, or one for each weight.",
        default="factorised",
        only_with="noisy",
        when=When.NEVER,
    )
    noise_sigma: Auto[float] = setting(
        "σ starts at this, divided by the square root of the layer's inputs.",
        default=0.5,
        check=checks.positive,
        only_with="noisy",
        when=When.NEVER,
    )
    random_shift: Setting[int] = setting(
        "DrQ's augmentation: move each replayed image by up to this many pixels along each axis.",
        default=0,
        low=0,
    )
    defaults = Defaults(
        num_envs=4,
        lr=falling_rate(3e-3, 5e-4),
        hidden_sizes=hidden_layers(128, 128),
        max_grad_norm=10.0,
        batch_size=by_network(128, 64),
        n_step=n_steps(5, 1),
        target_update_interval=by_network(32, 128),
        **pace(4, lambda settings: 16 if is_small(settings) else 4, by_network(16, 4).text),
    )
    experience_kind = Replay
    schedules = ("priority_beta",)
    minibatches_per_update = 1

    # What a subclass provides

    def outputs_per_action(self) -> int | None:
        """The network gives [batch, actions, this many], or with None [batch, actions]."""
        return None

    @abstractmethod
    def expected_values(self, output: Tensor) -> Tensor:
        """Q-values, [batch, actions], from the network's output."""

    @abstractmethod
    def bootstrap(self, reward: Tensor, discount: Tensor, next_output: Tensor) -> Tensor:
        """The TD target, from the target network's output for the chosen next action."""

    @abstractmethod
    def errors(self, output: Tensor, target: Tensor) -> Tensor:
        """Each transition's loss, [batch], from the output for the action taken."""

    def priorities(self, output: Tensor, target: Tensor, errors: Tensor) -> Tensor:
        """For prioritized replay, [batch]."""
        return errors

    # The update

    def before_rollout(self) -> None:
        super().before_rollout()
        latest = latest_reset(self._settings, self.timesteps)
        if latest and self.timesteps - latest < self.experience.per_iteration(self.ranks):
            self._reset_networks(latest)

    def _reset_networks(self, timestep: int) -> None:
        """Every rank, and a resumed run, draws the same new weights."""
        kept = 1.0 if has_own_encoder(self._settings) else self.reset_shrink
        with SeededWeights(int(np.random.default_rng([self.seed, timestep]).integers(2**31))):
            for network in self.trained_networks():
                reset(network, self._new_network(copy_encoder=True), kept, self.learner.optimizers)
        self.target_networks.copy_online()

    def before_learning(self, batch: TensorDict) -> None:
        super().before_learning(batch)
        self.experience.scale_rewards(batch, self.reward_moments, self.ranks)

    def learn(self, batch: TensorDict) -> None:
        self.record("train/epsilon", self.exploration.rate(self.timesteps))
        if not len(batch):
            return
        minibatches = self.experience.minibatches(dict(batch.items()) | self._shifts(len(batch)))
        noises = self._noises(len(minibatches), (self.minibatches_per_update, 3), self.rng)
        scalars, outcomes = self.scalars(), []
        for minibatch, noise in zip(minibatches, noises, strict=True):
            minibatch = minibatch if noise is None else minibatch | {"noise": noise}
            with self.target_networks.trailing() as then:
                outcomes.append(self.learner.step(self.loss, minibatch, scalars, then=then))
        self.experience.write_priorities(batch, outcomes)
        if self.wants_diagnostics:
            self.diagnose(batch, outcomes)

    def loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        """The loss, and extras that are logged under their names."""
        evaluator = self.network if self.target is None else self.target
        chooser = self.network if self.is_double else evaluator
        return self.td_loss((evaluator, chooser, self.network), minibatch, scalars)

    def td_loss(
        self, networks: Networks, minibatch: Minibatch, scalars: Scalars
    ) -> tuple[Tensor, Extras]:
        evaluator, chooser, learner = networks
        is_noisy = "noise" in minibatch
        noises = minibatch["noise"][0].unbind() if is_noisy else [None] * 3
        following, next_shift = minibatch["next_observation"], minibatch.get("next_shift")
        with torch.no_grad():
            next_outputs = choices = evaluator(following, noises[0], next_shift)
            if chooser is not evaluator or is_noisy:
                choices = chooser(following, noises[1], next_shift)
            best = greedy_action(self.expected_values(choices), minibatch.get("next_action_mask"))
            next_output = of_action(next_outputs, best)
            target = self.bootstrap(minibatch["reward"], minibatch["discount"], next_output)
        outputs = learner(minibatch["observation"], noises[2], minibatch.get("shift"))
        output = of_action(outputs, minibatch["action"])
        errors = self.errors(output, target)
        loss, extras = mean_error(
            errors,
            lambda: self.priorities(output.detach(), target, errors.detach()),
            minibatch,
            scalars,
        )
        return loss, extras | {"_output": output, "_next_output": next_output}

    def diagnose(self, batch: TensorDict, outcomes: Sequence[Extras]) -> None:
        mean = self.expected_values(outcomes[-1]["_output"]).mean()
        self.record("q/mean", in_env_units(mean, self.reward_moments))
        if self.noisy:
            self.record("noise/magnitude", noise_magnitude(self.network))
        if self.prioritized:
            self.record("replay/median_weight", outcomes[-1]["_weight"].median())

    def planned_updates(self) -> int:
        return self.experience.planned_updates()

    def _noises(
        self, count: int, shape: tuple[int, ...], rng: np.random.Generator
    ) -> Iterator[Tensor | None]:
        if not self.noisy:
            return repeat(None, count)
        size = max(noise_size(network) for network in self.trained_networks())
        return normal_draws(count, (*shape, size), rng, self.device)

    def _shifts(self, count: int) -> Minibatch:
        if not self.random_shift:
            return {}
        draws = self.rng.integers(-self.random_shift, self.random_shift + 1, (2, count, 2))
        shift, next_shift = torch.from_numpy(draws).to(self.device)
        return {"shift": shift, "next_shift": next_shift}

    # Acting

    def q_values(self, observation: Any) -> Tensor:
        """One value an action, in the env's units of reward, for one raw observation."""
        return in_env_units(self.expected_values(self.output_for(observation)), self.reward_moments)

    def output_for(self, observation: Any) -> Tensor:
        with self.evaluating():
            return self.network(self.encode(observation))[0]

    @property
    def exploration(self) -> EpsilonGreedy:
        return EpsilonGreedy(self.spaces.action.sizes[0], self.epsilon, self.experience.random_play)

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        if rng is None:
            return self.best_action(observation, action_mask, None)
        # Only a noisy network has enough small operations to gain from a compiled call.
        best = (
            self.compiled(self.best_action) if self.noisy and rng is self.rng else self.best_action
        )
        return self.exploration.choose(
            lambda: best(observation, action_mask, next(self._noises(1, (), rng))),
            len(observation),
            action_mask,
            self.timesteps,
            rng,
        )

    def best_action(
        self, observation: Tensor, action_mask: Tensor | None, noise: Tensor | None
    ) -> Tensor:
        return greedy_action(self.expected_values(self.network(observation, noise)), action_mask)

    # Construction

    @classmethod
    def _check_spaces(cls, env: str, spaces: Spaces) -> None:
        require_discrete_actions(cls.__name__, env, spaces)

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        check_network_settings(settings)
        check_replay_settings(settings)
        check_reset_settings(settings)
        if settings.random_shift:
            _check_random_shift(settings.random_shift, settings)

    def _add_learners(self) -> None:
        self.learner = self.add_learner(self.parameters)

    def _build_networks(self) -> None:
        self.architecture = architecture_of(self._settings, self._settings.layer_norm)
        self.reward_moments = RewardScale(is_centred=False) if self.normalize_rewards else None
        self.network = self._new_network(copy_encoder=False)
        self.target: QNetwork | None
        self.target_networks.add("target", online="network")

    def _new_network(self, copy_encoder: bool) -> QNetwork:
        settings = self._settings
        is_factorised = settings.noise == "factorised"
        noisy_linear = partial(NoisyLinear, sigma=settings.noise_sigma, factorised=is_factorised)
        return QNetwork(
            self.architecture,
            self.spaces.action.sizes[0],
            self.outputs_per_action(),
            settings.dueling_center if settings.dueling else None,
            noisy_linear if settings.noisy else nn.Linear,
            copy_encoder=copy_encoder,
        )

    def trained_networks(self) -> list[QNetwork]:
        return [self.network]


def _check_random_shift(pixels: int, settings: Settings) -> None:
    if not (sides := image_sides(settings)):
        raise ConfigError(f"random_shift is for images, but the env has {settings.spaces}.")
    if pixels >= (side := min(sides)):
        raise ConfigError(
            f"random_shift={pixels} could move all of an image {side} pixels a side out of view. "
            "A twentieth of the side is usual."
        )
