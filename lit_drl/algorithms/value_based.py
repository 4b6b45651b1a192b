"""The DQN family: Q-learning from replay, and the switches that compose."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any, Literal

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor, nn

from lit_drl import checks
from lit_drl.acting.exploration import EpsilonGreedy, normal_draws, require_discrete_actions
from lit_drl.data.minibatches import Minibatch, split
from lit_drl.envs.source import Env
from lit_drl.errors import ConfigError
from lit_drl.functional.schedules import Scheduled
from lit_drl.functional.td import greedy_action, importance_weights, of_action
from lit_drl.networks.noisy import NoisyLinear, noise_magnitude, noise_size
from lit_drl.networks.q_network import QNetwork
from lit_drl.spaces.observations import channels_first_shape
from lit_drl.training.deep import Scalars
from lit_drl.training.defaults import Defaults
from lit_drl.training.optimization.graph import Extras
from lit_drl.training.replay import ReplayAlgorithm

Networks = tuple[QNetwork, QNetwork, QNetwork]
"""The one that evaluates the next action, the one that chooses it, and the one that learns."""


class ValueBased(ReplayAlgorithm):
    """A subclass says what the network's output means, and how far it is from a target.

    Args:
        layer_norm: After each hidden layer. Default: in an MLP, and after the fast encoder.
        epsilon: The chance of a random action, or a schedule. Default: 0 if noisy, from 1 to 0.05
            over a tenth of the budget for an MLP, else from 1 to 0.02 over a fifth.
        double: The online network chooses the next action, and the target network evaluates it.
        dueling: Separate value and advantage heads.
        dueling_center: What is taken off the advantages. Default: mean.
        noisy: Linear layers with learned noise.
        noise: Default: factorised.
        noise_sigma: σ starts at this over the root of a layer's inputs. Default: 0.5.
        random_shift: Move each replayed image by up to this many pixels along each axis.
    """

    defaults = ReplayAlgorithm.defaults | Defaults(
        general={
            "lr": 5e-4,
            "hidden_sizes": (256, 256),
            "activation": "relu",
            "layer_norm": False,
            "epsilon": {"start": 1.0, "end": 0.02, "fraction": 0.2},
        },
        for_mlp={
            "lr": {"start": 3e-3, "end": 0.0},
            "hidden_sizes": (128, 128),
            "layer_norm": True,
            "normalize_observations": True,
            "rollout_length": 16,
            "batch_size": 128,
            "n_step": 5,
            "target_update_interval": 32,
            "epsilon": {"start": 1.0, "end": 0.05, "fraction": 0.1},
        },
    )
    network: QNetwork
    target: QNetwork | None

    def __init__(
        self,
        env: Env,
        *,
        num_envs: int = 4,
        max_grad_norm: float | None = 10.0,
        layer_norm: bool | None = None,
        epsilon: Scheduled | None = None,
        double: bool = False,
        dueling: bool = False,
        dueling_center: Literal["mean", "max"] | None = None,
        noisy: bool = False,
        noise: Literal["factorised", "independent"] | None = None,
        noise_sigma: float | None = None,
        random_shift: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, num_envs=num_envs, max_grad_norm=max_grad_norm, **kwargs)
        self.actions = require_discrete_actions(type(self).__name__, self.source.name, self.spaces)
        if layer_norm is not None or not self.architecture.layer_norm:
            is_on = checks.flag("layer_norm", self.or_usual("layer_norm", layer_norm))
            self.architecture = replace(self.architecture, layer_norm=is_on)
        self.is_double = checks.flag("double", double)
        has_target = self.target_networks.exist
        checks.only_with("a target_update_interval", has_target, double=double or None)

        checks.only_with("dueling", checks.flag("dueling", dueling), dueling_center=dueling_center)
        center = checks.choice("dueling_center", dueling_center or "mean", ("mean", "max"))
        self.dueling_center = center if dueling else None

        self.noisy = checks.flag("noisy", noisy)
        checks.only_with("noisy", noisy, noise=noise, noise_sigma=noise_sigma)
        kind = checks.choice("noise", noise or "factorised", ("factorised", "independent"))
        sigma = checks.positive("noise_sigma", checks.default(noise_sigma, 0.5))
        self._noisy_linear = partial(NoisyLinear, sigma=sigma, factorised=kind == "factorised")
        decay: Scheduled = 0.0 if noisy else self.usual["epsilon"]
        self.epsilon = self.schedule("epsilon", checks.default(epsilon, decay), 1)
        self.random_shift = checks.count("random_shift", random_shift, 0)
        self._check_random_shift()

    def _check_random_shift(self) -> None:
        if not self.random_shift:
            return
        images = [part for part in self.spaces.observation.parts if part.kind == "image"]
        if not images:
            raise ConfigError(f"random_shift is for images, but the env has {self.spaces}.")
        side = min(min(channels_first_shape(image.shape)[1:]) for image in images)
        if self.random_shift >= side:
            raise ConfigError(
                f"random_shift={self.random_shift} could move all of an image {side} pixels a side "
                "out of view. A twentieth of the side is usual."
            )

    # What a subclass provides

    @abstractmethod
    def expected_values(self, output: Tensor) -> Tensor:
        """Q-values, [batch, actions], from the network's output."""

    @abstractmethod
    def bootstrap(self, reward: Tensor, discount: Tensor, next_output: Tensor) -> Tensor:
        """The target, from the output for the chosen next action."""

    @abstractmethod
    def errors(self, output: Tensor, target: Tensor) -> Tensor:
        """Each transition's loss, from the output for the action taken."""

    def priorities(self, output: Tensor, target: Tensor, errors: Tensor) -> Tensor:
        return errors

    # The update

    def learn(self, batch: TensorDict) -> None:
        self.record("train/epsilon", self.exploration_rate)
        if not len(batch):
            return
        transitions = dict(batch.items()) | self._shifts(len(batch))
        minibatches = split(transitions, self.batch_size * self.minibatches_per_update)
        noises = self._noises(len(minibatches), (self.minibatches_per_update, 3), self.rng)
        scalars = self.scheduled("priority_beta")
        outcomes = [
            self._step_and_follow(minibatch, scalars, noise)
            for minibatch, noise in zip(minibatches, noises, strict=True)
        ]
        self.write_priorities(batch, outcomes)
        if self.wants_diagnostics:
            self.diagnose(batch, outcomes)

    def _step_and_follow(self, *arguments: Any) -> Extras:
        targets = self.target_networks
        if targets.interval == 1:  # then the move is part of the update, and is compiled with it
            return self.learner.step(self.loss, *arguments, then=targets.follow)
        extras = self.learner.step(self.loss, *arguments)
        if self.updates % targets.interval == 0:
            targets.follow()
        return extras

    def loss(
        self, minibatch: Minibatch, scalars: Scalars, noise: Tensor | None
    ) -> tuple[Tensor, Extras]:
        evaluator = self.network if self.target is None else self.target
        chooser = self.network if self.is_double else evaluator
        networks = evaluator, chooser, self.network
        return self.td_loss(networks, minibatch, scalars, None if noise is None else noise[0])

    def td_loss(
        self, networks: Networks, minibatch: Minibatch, scalars: Scalars, noise: Tensor | None
    ) -> tuple[Tensor, Extras]:
        """`noise` has a row for each of the three networks."""
        evaluator, chooser, learner = networks
        noises = [None] * 3 if noise is None else noise.unbind()
        following, next_shift = minibatch["next_observation"], minibatch.get("next_shift")
        with torch.no_grad():
            next_outputs = choices = evaluator(following, noises[0], next_shift)
            if chooser is not evaluator or noise is not None:
                choices = chooser(following, noises[1], next_shift)
            best = greedy_action(self.expected_values(choices), minibatch.get("next_action_mask"))
            next_output = of_action(next_outputs, best)
            target = self.bootstrap(minibatch["reward"], minibatch["discount"], next_output)
        outputs = learner(minibatch["observation"], noises[2], minibatch.get("shift"))
        output = of_action(outputs, minibatch["action"])
        errors = self.errors(output, target)
        extras = {"output": output, "next_output": next_output}
        if not self.prioritized:
            return errors.mean(), extras
        weight = importance_weights(minibatch["priority"], scalars["priority_beta"])
        priority = self.priorities(output.detach(), target, errors.detach())
        return (weight * errors).mean(), extras | {"weight": weight, "priority": priority}

    def diagnose(self, batch: TensorDict, outcomes: Sequence[Extras]) -> None:
        self.record("q/mean", self.expected_values(outcomes[-1]["output"]).mean())
        if self.noisy:
            self.record("noise/magnitude", noise_magnitude(self.network))
        if self.prioritized:
            self.record("replay/median_weight", outcomes[-1]["weight"].median())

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
        """One value an action, for one raw observation."""
        return self.expected_values(self.output_for(observation))

    def output_for(self, observation: Any) -> Tensor:
        with self.evaluating():
            return self.network(self.encode(observation))[0]

    @property
    def exploration(self) -> EpsilonGreedy:
        return EpsilonGreedy(self.actions, self.epsilon, self.learning_starts)

    @property
    def exploration_rate(self) -> float:
        return self.exploration.rate(self.timesteps)

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        if rng is None:
            return self.best_action(observation, action_mask, None)
        # Only a noisy network has enough small operations to repay a compiled call.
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

    # Networks

    def build_networks(self, atoms: int | None) -> None:
        with self.building_networks():
            self.network = self.new_network(atoms)
            self.target_networks.add("target", leader="network")

    def new_network(self, atoms: int | None, *, copy_encoder: bool = False) -> QNetwork:
        linear = self._noisy_linear if self.noisy else nn.Linear
        return QNetwork(
            self.architecture,
            self.actions,
            atoms,
            self.dueling_center,
            linear,
            normalize=self.normalize_observations,
            copy_encoder=copy_encoder,
        )
