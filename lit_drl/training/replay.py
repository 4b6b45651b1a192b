"""Learning from replay: the buffer, the warm-up, n-step returns, priorities and target networks."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import lightning as L
import torch
from lightning.pytorch.utilities import rank_zero_warn
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.data.hindsight import HindsightStorage
from lit_drl.data.replay import ReplayLoader, require_memory_for
from lit_drl.data.samplers import PrioritizedSampler, UniformSampler
from lit_drl.data.storage import TransitionStorage
from lit_drl.envs.factory import make_simulator
from lit_drl.envs.goals import GoalJudge
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import Env
from lit_drl.functional.schedules import Scheduled
from lit_drl.spaces.goals import GoalLayout
from lit_drl.training.deep import DeepAlgorithm
from lit_drl.training.defaults import Defaults
from lit_drl.training.optimization.graph import Extras
from lit_drl.training.optimization.targets import TargetNetworks


class ReplayAlgorithm(DeepAlgorithm):
    """An algorithm whose batch is an iteration's minibatches, drawn from a replay, end to end.

    Args:
        rollout_length: Steps of each env in an iteration. Default: 16 for an MLP, else 4.
        updates_per_rollout: Updates in an iteration.
        batch_size: Transitions in an update, on each rank. Default: 128 for an MLP, else 64.
        buffer_size: Transitions kept, on each rank.
        learning_starts: Timesteps of random play before the first update. Default: 1,000, or less
            for a small budget or buffer.
        target_update_interval: Updates between moves of the target network, or None for none.
            "auto": 32 for an MLP, else 128.
        target_tau: The fraction of the way that it moves. Default: 1, a copy.
        prioritized: Sample in proportion to priority**priority_alpha.
        priority_alpha: Default: 0.6.
        priority_beta: The exponent of the importance weights, or a schedule. Default: 0.4 to 1.
        clip_priorities: Cap priorities at 1.
        n_step: Rewards summed before bootstrapping. Default: 5 for an MLP of the DQN family,
            else 1, or 3 in Rainbow.
        hindsight: For goal envs: replay most transitions with a goal that was reached later.
        save_replay: Keep the replay in checkpoints. Without it, a resume refills the replay first.
    """

    defaults = DeepAlgorithm.defaults | Defaults(
        {"rollout_length": 4, "batch_size": 64, "n_step": 1, "target_update_interval": 128}
    )
    minibatches_per_update = 1

    def __init__(
        self,
        env: Env,
        *,
        rollout_length: int | None = None,
        updates_per_rollout: int = 8,
        batch_size: int | None = None,
        buffer_size: int = 100_000,
        learning_starts: int | None = None,
        target_update_interval: int | Literal["auto"] | None = "auto",
        target_tau: float | None = None,
        prioritized: bool = False,
        priority_alpha: float | None = None,
        priority_beta: Scheduled | None = None,
        clip_priorities: bool = False,
        n_step: int | None = None,
        hindsight: bool = False,
        save_replay: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, **kwargs)
        self.buffer_size = checks.count("buffer_size", buffer_size)
        rows = self.buffer_size // self.num_envs
        self.rollout_length = self._size("rollout_length", rollout_length, rows)
        self.updates_per_rollout = checks.count("updates_per_rollout", updates_per_rollout)
        self.batch_size = self._size("batch_size", batch_size, self.buffer_size)
        usual_start = min(1000, self.total_timesteps // 10, self.buffer_size)
        self.learning_starts = checks.count(
            "learning_starts", checks.default(learning_starts, usual_start), 0
        )
        self.n_step = self._size("n_step", n_step, rows)
        self.hindsight = checks.flag("hindsight", hindsight)
        self._goals = GoalLayout(self.spaces.observation, self.source.name) if hindsight else None
        self.save_replay = checks.flag("save_replay", save_replay)
        self._check_buffer_size()
        interval = (
            self.or_usual("target_update_interval", None)
            if target_update_interval == "auto"
            else target_update_interval
        )
        self.target_networks = TargetNetworks(self, interval, target_tau)

        self.prioritized = checks.flag("prioritized", prioritized)
        self.clip_priorities = checks.flag("clip_priorities", clip_priorities)
        checks.only_with(
            "prioritized",
            prioritized,
            priority_alpha=priority_alpha,
            priority_beta=priority_beta,
            clip_priorities=clip_priorities or None,
        )
        alpha = checks.default(priority_alpha, 0.6)
        self.priority_alpha = checks.number("priority_alpha", alpha, 0)
        annealed: Scheduled = {"start": 0.4, "end": 1.0}
        beta = checks.default(priority_beta, annealed)
        self.priority_beta = self.schedule("priority_beta", beta, 1)
        self.settle_arguments(learning_starts=self.learning_starts)

    @property
    def target_update_interval(self) -> int:
        return self.target_networks.interval

    @target_update_interval.setter
    def target_update_interval(self, updates: int) -> None:
        self.target_networks.interval = checks.count("target_update_interval", updates)

    @property
    def target_tau(self) -> float:
        return self.target_networks.tau

    @target_tau.setter
    def target_tau(self, tau: float) -> None:
        self.target_networks.tau = checks.positive("target_tau", tau, 1)

    # What an algorithm may use

    def write_priorities(self, batch: TensorDict, outcomes: Sequence[Extras]) -> None:
        """From the "priority" that each of the iteration's updates gave."""
        if self.prioritized:
            priorities = torch.cat([extras["priority"] for extras in outcomes]).cpu()
            self.require_finite(float(priorities.sum()))  # a NaN must not reach the sum tree
            self.loader.buffer.update_priority(batch["index"], priorities)

    # The fit

    @property
    def loader(self) -> ReplayLoader:
        loader = super().loader
        assert isinstance(loader, ReplayLoader)
        return loader

    def make_loader(self, simulator: Simulator) -> ReplayLoader:
        storage = self._storage(simulator)
        storage.allocate()
        sampler = (
            PrioritizedSampler(self.rng, storage, self.priority_alpha, self.clip_priorities)
            if self.prioritized
            else UniformSampler(self.rng)
        )
        samples = self.updates_per_rollout * self.batch_size * self.minibatches_per_update
        own_share = math.ceil(self.learning_starts / self.ranks.size)
        return ReplayLoader(
            simulator, self, self.rollout_length, storage, sampler, samples, own_share
        )

    def latest_observations(self) -> Tensor:
        return torch.from_numpy(self.loader.latest["observation"]).to(self.device)

    def updates_per_iteration(self) -> int:
        return self.updates_per_rollout

    def align_networks(self) -> None:
        self.target_networks.align()

    def check_before_fit(self, trainer: L.Trainer) -> None:
        super().check_before_fit(trainer)
        if self.experience.loader is None:
            storage = self._storage(make_simulator(self.source, self.spaces, self.num_envs, [0]))
            require_memory_for(storage, self.buffer_size, copies=trainer.num_devices)

    def before_training(self) -> None:
        super().before_training()
        self.target_networks.set_training(False)
        if isinstance(storage := self.loader.storage, HindsightStorage):
            storage.judge.connect(self.loader.simulator)
        if self.learning_starts > self.total_timesteps:
            rank_zero_warn(
                f"learning_starts ({self.learning_starts:,}) is past total_timesteps "
                f"({self.total_timesteps:,}), so this fit only fills the replay."
            )

    def after_fit(self) -> None:
        self.target_networks.align()  # pruning is made permanent when a fit ends
        self.target_networks.set_training(self.training)  # or the next fit would warn of them
        super().after_fit()

    def _storage(self, simulator: Simulator) -> TransitionStorage:
        sizes = self.buffer_size, self.num_envs, simulator.frame_stack, self.n_step
        if self._goals is None:
            return TransitionStorage(self.spaces, *sizes, self.gamma)
        return HindsightStorage(
            self.spaces, *sizes, self.gamma, goals=self._goals, judge=GoalJudge(), rng=self.rng
        )

    def _size(self, name: str, given: int | None, room: int) -> int:
        """A default shrinks to the room that the replay has."""
        return checks.count(name, self.or_usual(name, given, at_most=room))

    def _check_buffer_size(self) -> None:
        needs = {
            "learning_starts": self.learning_starts,
            "batch_size": self.batch_size,
            "num_envs × rollout_length": self.num_envs * self.rollout_length,
            "num_envs × n_step": self.num_envs * self.n_step,
        }
        for name, needed in needs.items():
            checks.at_most(name, needed, "buffer_size", self.buffer_size)
