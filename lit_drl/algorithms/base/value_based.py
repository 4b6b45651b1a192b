"""The DQN family: replay, a target network, and the switches that compose."""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import lightning as L
import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from tensordict import TensorDict
from torch import Tensor, nn

from lit_drl import checks
from lit_drl.algorithms.base.deep import DeepAlgorithm
from lit_drl.algorithms.base.epsilon_greedy import (
    epsilon_greedy,
    random_action,
    require_discrete_actions,
)
from lit_drl.data.minibatches import Minibatch, rows, split
from lit_drl.data.replay import ReplayLoader, require_memory_for
from lit_drl.data.samplers import PrioritizedSampler, UniformSampler
from lit_drl.data.storage import TransitionStorage
from lit_drl.envs.factory import make_simulator
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import Env
from lit_drl.functional.schedules import Scheduled
from lit_drl.functional.td import greedy_action, importance_weights, of_action
from lit_drl.networks.noisy import NoisyLinear
from lit_drl.networks.q_network import QNetwork, QNetworkShortcut

# Past these, one target pass for several minibatches outgrows the cache and stops paying.
TARGET_PASS_SAMPLES = 1024
TARGET_PASS_BYTES = 2**20


class ValueBased(DeepAlgorithm):
    """A subclass says what the network's output means, and how far it is from a target.

    Args:
        rollout_length: Steps of each env in an iteration.
        updates_per_rollout: Updates in an iteration.
        batch_size: Transitions in an update, on each rank.
        buffer_size: Transitions kept, on each rank.
        learning_starts: Timesteps of random play before the first update. Default: 1,000, or less
            for a small budget or buffer.
        target_update_interval: Updates between moves of the target network, or None for none.
        target_tau: The fraction of the way that it moves. Default: 1, a copy.
        epsilon: The chance of a random action, or a schedule. Default: from 1 to 0.02 over a fifth
            of the budget, or 0 if noisy.
        double: The online network chooses the next action, and the target network evaluates it.
        dueling: Separate value and advantage heads.
        dueling_center: What is taken off the advantages. Default: mean.
        noisy: Linear layers with learned noise.
        noise: Default: factorised.
        noise_sigma: σ starts at this over the root of a layer's inputs. Default: 0.5.
        prioritized: Sample in proportion to priority**priority_alpha.
        priority_alpha: Default: 0.6.
        priority_beta: The exponent of the importance weights, or a schedule. Default: 0.4 to 1.
        clip_priorities: Cap priorities at 1.
        n_step: Rewards summed before bootstrapping.
        save_replay: Keep the replay in checkpoints. Without it, a resume refills the replay first.
    """

    mlp_sizes, mlp_activation = (256, 256), "relu"
    learners = 1

    def __init__(
        self,
        env: Env,
        *,
        num_envs: int = 4,
        lr: Scheduled = 5e-4,
        max_grad_norm: float | None = 10.0,
        rollout_length: int = 4,
        updates_per_rollout: int = 8,
        batch_size: int = 64,
        buffer_size: int = 100_000,
        learning_starts: int | None = None,
        target_update_interval: int | None = 128,
        target_tau: float | None = None,
        epsilon: Scheduled | None = None,
        double: bool = False,
        dueling: bool = False,
        dueling_center: Literal["mean", "max"] | None = None,
        noisy: bool = False,
        noise: Literal["factorised", "independent"] | None = None,
        noise_sigma: float | None = None,
        prioritized: bool = False,
        priority_alpha: float | None = None,
        priority_beta: Scheduled | None = None,
        clip_priorities: bool = False,
        n_step: int = 1,
        save_replay: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, num_envs=num_envs, lr=lr, max_grad_norm=max_grad_norm, **kwargs)
        self.actions = require_discrete_actions(type(self).__name__, self.source.name, self.spaces)
        self.rollout_length = checks.count("rollout_length", rollout_length)
        self.updates_per_rollout = checks.count("updates_per_rollout", updates_per_rollout)
        self.batch_size = checks.count("batch_size", batch_size)
        self.buffer_size = checks.count("buffer_size", buffer_size)
        usual_start = min(1000, self.total_timesteps // 10, self.buffer_size)
        self.learning_starts = checks.count(
            "learning_starts", checks.default(learning_starts, usual_start), 0
        )
        self.n_step = checks.count("n_step", n_step)
        self.save_replay = checks.flag("save_replay", save_replay)
        self._check_buffer_size()

        self.is_double = checks.flag("double", double)
        self.has_target = target_update_interval is not None
        checks.only_with(
            "a target_update_interval",
            self.has_target,
            double=double or None,
            target_tau=target_tau,
        )
        self.target_update_interval = checks.count(
            "target_update_interval (None for no target network)",
            checks.default(target_update_interval, 1),
        )
        self.target_tau = checks.positive("target_tau", checks.default(target_tau, 1.0), 1)

        checks.only_with("dueling", checks.flag("dueling", dueling), dueling_center=dueling_center)
        center = checks.choice("dueling_center", dueling_center or "mean", ("mean", "max"))
        self.dueling_center = center if dueling else None

        self.noisy = checks.flag("noisy", noisy)
        checks.only_with("noisy", noisy, noise=noise, noise_sigma=noise_sigma)
        kind = checks.choice("noise", noise or "factorised", ("factorised", "independent"))
        sigma = checks.positive("noise_sigma", checks.default(noise_sigma, 0.5))
        self._noisy_linear = partial(NoisyLinear, sigma=sigma, factorised=kind == "factorised")
        decay: Scheduled = 0.0 if noisy else {"start": 1.0, "end": 0.02, "fraction": 0.2}
        self.epsilon = self.schedule("epsilon", checks.default(epsilon, decay), 1)

        self.prioritized = checks.flag("prioritized", prioritized)
        self.clip_priorities = checks.flag("clip_priorities", clip_priorities)
        checks.only_with(
            "prioritized",
            prioritized,
            priority_alpha=priority_alpha,
            priority_beta=priority_beta,
            clip_priorities=clip_priorities or None,
        )
        self.priority_alpha = checks.number(
            "priority_alpha", checks.default(priority_alpha, 0.6), 0
        )
        annealed: Scheduled = {"start": 0.4, "end": 1.0}
        beta = checks.default(priority_beta, annealed)
        self.priority_beta = self.schedule("priority_beta", beta, 1)
        self._priorities: list[Tensor] = []
        self.settle_arguments(learning_starts=self.learning_starts)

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
        self._priorities.clear()
        size = self.batch_size * self.learners
        for block in self._blocks_with_one_target(dict(batch.items()), size):
            with torch.no_grad():
                block["target"] = self.targets(block)
            for minibatch in split(block, size):
                self.update(self.loss(minibatch))
                if self.has_target and self.updates % self.target_update_interval == 0:
                    self.move_target()
        self._diagnose()
        if self.prioritized:
            self.after_learning()  # a NaN must not reach the sum tree
            self.loader.buffer.update_priority(batch["index"], torch.cat(self._priorities))

    def targets(self, batch: Minibatch) -> Tensor:
        evaluator = self.target or self.network
        return self.crossed_targets(batch, self.network if self.is_double else evaluator, evaluator)

    def crossed_targets(self, batch: Minibatch, chooser: QNetwork, evaluator: QNetwork) -> Tensor:
        next_observation = batch["next_observation"]
        output = choices = evaluator(next_observation, self.rng)
        if chooser is not evaluator or self.noisy:
            choices = chooser(next_observation, self.rng)
        action = greedy_action(self.expected_values(choices), batch.get("next_action_mask"))
        return self.bootstrap(batch["reward"], batch["discount"], of_action(output, action))

    def loss(self, minibatch: Minibatch) -> Tensor:
        return self.loss_of(self.network, minibatch)

    def loss_of(self, network: QNetwork, minibatch: Minibatch) -> Tensor:
        if self._update_shortcut and network is self.network:
            outputs = self._update_shortcut.for_update(minibatch["observation"])
        else:
            outputs = network(minibatch["observation"], self.rng)
        output = of_action(outputs, minibatch["action"])
        errors = self.errors(output, minibatch["target"])
        self._latest_output = output.detach()
        if not self.prioritized:
            # The mean, in one operation each way where `mean` takes two.
            return errors.dot(torch.full_like(errors, 1 / len(errors)))
        priorities = self.priorities(self._latest_output, minibatch["target"], errors.detach())
        self._priorities.append(priorities)
        self._weights = importance_weights(
            minibatch["priority"], self.priority_beta(self.timesteps)
        )
        return (self._weights * errors).mean()

    def move_target(self) -> None:
        assert self.target is not None
        self.target.follow(self.network, self.target_tau)

    def _blocks_with_one_target(self, batch: Minibatch, size: int) -> Iterator[Minibatch]:
        """Runs of minibatches whose targets do not depend on the updates between them."""
        samples = min(TARGET_PASS_SAMPLES, TARGET_PASS_BYTES // self.spaces.observation.nbytes)
        is_fixed = self.has_target and not (self.is_double or self.noisy) and self.learners == 1
        longest = max(1, samples // size) if is_fixed else 1
        start, end = 0, len(batch["action"])
        while start < end:
            until_move = self.target_update_interval - self.updates % self.target_update_interval
            stop = start + size * min(longest, until_move)
            yield batch if start == 0 and stop >= end else rows(batch, slice(start, stop))
            start = stop

    def _diagnose(self) -> None:
        if not self.wants_diagnostics:
            return
        self.record("q/mean", self.expected_values(self._latest_output).mean())
        if self.noisy:
            self.record("noise/magnitude", self.network.noise_magnitude())
        if self.prioritized:
            self.record("replay/median_weight", self._weights.median())

    # Acting

    def q_values(self, observation: Any) -> Tensor:
        """One value an action, for one raw observation."""
        return self.expected_values(self.output_for(observation))

    def output_for(self, observation: Any) -> Tensor:
        with self.evaluating():
            return self.network(self.encode(observation))[0]

    @property
    def exploration_rate(self) -> float:
        return 1.0 if self.timesteps < self.learning_starts else self.epsilon(self.timesteps)

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        if rng is not None and self.exploration_rate == 1:
            return torch.from_numpy(random_action(len(observation), self.actions, action_mask, rng))
        network = self._shortcut if self._shortcut and rng is self.rng else self.network
        greedy = greedy_action(self.expected_values(network(observation, rng)), action_mask)
        if rng is None:
            return greedy
        return epsilon_greedy(greedy, self.exploration_rate, self.actions, action_mask, rng)

    def network_shortcut(self) -> QNetworkShortcut | None:
        return self.network.shortcut()

    # Set-up

    def build_networks(self, atoms: int | None) -> None:
        with self.building_networks():
            self.network, self.target = self.network_and_target(atoms)

    def network_and_target(
        self, atoms: int | None, *, copy_encoder: bool = False
    ) -> tuple[QNetwork, QNetwork | None]:
        linear = self._noisy_linear if self.noisy else nn.Linear
        network = QNetwork(
            self.architecture,
            self.actions,
            atoms,
            self.dueling_center,
            linear,
            copy_encoder=copy_encoder,
        )
        return network, copy.deepcopy(network).requires_grad_(False) if self.has_target else None

    @property
    def loader(self) -> ReplayLoader:
        loader = super().loader
        assert isinstance(loader, ReplayLoader)
        return loader

    def check_before_fit(self, trainer: L.Trainer) -> None:
        super().check_before_fit(trainer)
        if self.experience.loader is None:
            storage = self._storage(make_simulator(self.source, self.spaces, self.num_envs, [0]))
            require_memory_for(storage, self.buffer_size, copies=trainer.num_devices)

    def _storage(self, simulator: Simulator) -> TransitionStorage:
        return TransitionStorage(
            self.spaces,
            self.buffer_size,
            self.num_envs,
            simulator.frame_stack,
            self.n_step,
            self.gamma,
        )

    def make_loader(self, simulator: Simulator) -> ReplayLoader:
        storage = self._storage(simulator)
        storage.allocate()
        sampler = (
            PrioritizedSampler(self.rng, storage, self.priority_alpha, self.clip_priorities)
            if self.prioritized
            else UniformSampler(self.rng)
        )
        samples = self.updates_per_rollout * self.batch_size * self.learners
        own_share = math.ceil(self.learning_starts / self.ranks.size)
        return ReplayLoader(
            simulator, self, self.rollout_length, storage, sampler, samples, own_share
        )

    def on_train_start(self) -> None:
        super().on_train_start()
        for name, network in self.named_children():
            if name.endswith("target"):
                network.eval()
        if self.learning_starts > self.total_timesteps:
            rank_zero_warn(
                f"learning_starts ({self.learning_starts:,}) is past total_timesteps "
                f"({self.total_timesteps:,}), so this fit only fills the replay."
            )

    def _check_buffer_size(self) -> None:
        needs = {
            "learning_starts": self.learning_starts,
            "batch_size": self.batch_size,
            "num_envs × rollout_length": self.num_envs * self.rollout_length,
            "num_envs × n_step": self.num_envs * self.n_step,
        }
        for name, needed in needs.items():
            checks.at_most(name, needed, "buffer_size", self.buffer_size)
