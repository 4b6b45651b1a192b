"""Experience from a replay buffer, with n-step returns, priorities and hindsight."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from tensordict import TensorDict
from torch import Tensor

from lit_drl.data.agent_storage import AgentStorage
from lit_drl.data.compressed_storage import LARGEST_UNCOMPRESSED_BYTES, CompressedStorage
from lit_drl.data.dataset_statistics import measure_rewards
from lit_drl.data.dataset_storage import DatasetTransitions
from lit_drl.data.demonstrations import NOT_IN_THE_BUFFER, Demonstrations
from lit_drl.data.device_storage import DeviceStorage
from lit_drl.data.hindsight import HindsightStorage
from lit_drl.data.minibatches import Minibatch, split
from lit_drl.data.replay import ReplayLoader, require_memory_for
from lit_drl.data.samplers import PrioritizedSampler, UniformSampler
from lit_drl.data.storage import TransitionStorage
from lit_drl.envs.backends.atari import AtariOptions
from lit_drl.envs.factory import make_simulator
from lit_drl.envs.goals import GoalJudge
from lit_drl.envs.simulator import Simulator
from lit_drl.functional.schedules import Schedule, peak_of
from lit_drl.functional.td import importance_weights
from lit_drl.networks.normalization import RewardScale
from lit_drl.ranks import Ranks
from lit_drl.settings.resolve import Settings
from lit_drl.spaces.goals import GoalLayout
from lit_drl.training.experience import Experience, Explorer
from lit_drl.training.optimization.graph import Extras, Scalars
from lit_drl.training.replay_settings import longest_n_step
from lit_drl.training.resets import latest_reset


def mean_error(
    errors: Tensor, priority: Callable[[], Tensor], minibatch: Minibatch, scalars: Scalars
) -> tuple[Tensor, Extras]:
    """The loss, from each transition's error. Prioritized replay weights them, and is told more."""
    if "priority" not in minibatch:
        return errors.mean(), {}
    weight = importance_weights(minibatch["priority"], scalars["priority_beta"])
    return (weight * errors).mean(), {"_weight": weight, "_priority": priority()}


def demonstrations_of(settings: Settings) -> DatasetTransitions | None:
    """As transitions like the replay buffer's own."""
    if settings.demonstrations is None:
        return None
    dataset = settings.data.for_spaces(settings.spaces, settings.source.name)
    atari = AtariOptions.of(settings.source)
    clips_rewards = bool(atari and atari.clip_rewards)
    return DatasetTransitions(
        dataset, peak_of(settings.gamma), longest_n_step(settings), clips_rewards
    )


class Replay(Experience):
    """A batch is all of an iteration's minibatches, end to end."""

    loader: ReplayLoader
    is_on_policy = False

    def make_loader(self, agent: Explorer, simulator: Simulator) -> ReplayLoader:
        settings, storage = self.settings, self._storage(simulator, agent.rng)
        storage.allocate(self._rows(storage, agent.ranks.size))
        sampler = UniformSampler(agent.rng)
        if settings.prioritized:
            sampler = PrioritizedSampler(
                agent.rng, storage, settings.priority_alpha, settings.clip_priorities
            )
        loader = ReplayLoader(simulator, agent, settings.rollout_length, storage, sampler)
        if (transitions := demonstrations_of(settings)) is not None:
            loader.demonstrations = Demonstrations(transitions, agent.rng)
        return loader

    def follow_settings(self, agent: Explorer) -> None:
        super().follow_settings(agent)
        settings, loader = self.settings, self.loader
        loader.updates = settings.updates_per_rollout
        draws = getattr(agent, "minibatches_per_update", 1)
        loader.samples_per_update = settings.batch_size * draws
        loader.learning_starts = math.ceil(settings.learning_starts / agent.ranks.size)
        if isinstance(loader.sampler, PrioritizedSampler):
            loader.sampler.clip = settings.clip_priorities
        if loader.demonstrations is not None:
            loader.demonstrations.share = settings.demonstration_fraction

    def before_rollout(self, agent: Explorer) -> None:
        gamma, n_step = (self._present(name, agent) for name in ("gamma", "n_step"))
        for storage in (self.loader.storage, self.known_in_advance):
            if storage is not None:
                storage.gamma, storage.n_step = gamma, round(n_step)

    def _present(self, name: str, agent: Explorer) -> float:
        """After a reset a schedule starts again, and its `fraction` is of the time between two."""
        settings = self.settings
        if not isinstance(schedule := getattr(settings, name), Schedule):
            return schedule
        elapsed = agent.timesteps - latest_reset(settings, agent.timesteps)
        span = getattr(settings, "reset_interval", None) or settings.total_timesteps
        schedule.stretch_to(min(span, settings.total_timesteps))
        agent.record(f"train/{name}", value := schedule(elapsed))
        return value

    @property
    def known_in_advance(self) -> DatasetTransitions | None:
        demonstrations = self.loader.demonstrations
        return None if demonstrations is None else demonstrations.storage

    @property
    def random_play(self) -> int:
        """The timesteps before the policy first acts."""
        return 0 if self.settings.policy_warmup else self.settings.learning_starts

    def latest(self, key: str, batch: TensorDict) -> Tensor:
        return torch.as_tensor(self.loader.latest[key])

    def scale_rewards(self, batch: TensorDict, scale: RewardScale | None, ranks: Ranks) -> None:
        """The buffer keeps the env's own rewards, so that all are divided by the latest scale."""
        if scale is None:
            return
        if not self.settings.freeze_statistics:
            if (demonstrations := self.known_in_advance) is not None and not scale.count:
                measure_rewards(demonstrations, scale)  # the env may not pay for a long time
            # With hindsight, the env itself may not have paid anything yet.
            is_relabelled = self.settings.hindsight and len(batch)
            rewards = batch["reward"] if is_relabelled else self.latest("reward", batch)
            scale.update(rewards.to(scale.mean.device), ranks.mean)
        if len(batch):
            batch.set("reward", scale.scale(batch["reward"]))

    def check_data(self) -> None:
        demonstrations_of(self.settings)

    def check_before_fit(self, ranks: int, on_this_machine: int) -> None:
        settings = self.settings
        simulator = make_simulator(settings.source, settings.spaces, settings.num_envs, [0])
        storage = self._storage(simulator, np.random.default_rng(0))
        held = 0 if self.loader is None else storage.rows_for(self.loader.storage.rows_written)
        if simulator.device.type == "cpu":  # another device says so when the buffer is made
            require_memory_for(storage, self._rows(storage, ranks), held, on_this_machine)

    def before_training(self) -> None:
        settings = self.settings
        if isinstance(storage := self.loader.storage, HindsightStorage):
            storage.judge.connect(self.loader.simulator)
        if settings.learning_starts > settings.total_timesteps:
            rank_zero_warn(
                f"learning_starts ({settings.learning_starts:,}) is past total_timesteps "
                f"({settings.total_timesteps:,}), so this fit only fills the replay buffer."
            )

    @property
    def saves_replay(self) -> bool:
        return self.settings.save_replay

    def planned_updates(self) -> int:
        settings = self.settings
        per_iteration = settings.num_agents * settings.rollout_length
        return settings.updates_per_rollout * settings.total_timesteps // per_iteration

    def minibatches(self, transitions: Minibatch) -> list[Minibatch]:
        """One for each update that the batch was drawn for."""
        return split(transitions, self.loader.size_drawn or self.loader.samples_per_update)

    def write_priorities(self, batch: TensorDict, outcomes: Sequence[Extras]) -> None:
        """From the extras that `mean_error` gave in each of the iteration's updates."""
        if "_priority" in outcomes[0]:
            priorities = torch.cat([extras["_priority"] for extras in outcomes]).cpu()
            # A NaN must not reach the sum tree. The loss is NaN too, which then ends the fit.
            if priorities.isfinite().all():
                index = batch["index"].cpu()
                if (is_own := index != NOT_IN_THE_BUFFER).any():
                    self.loader.buffer.update_priority(index[is_own], priorities[is_own])

    def _rows(self, storage: TransitionStorage, ranks: int) -> int:
        """Enough for the budget, which the last iteration may pass."""
        settings = self.settings
        steps = math.ceil(settings.total_timesteps / (settings.num_agents * ranks))
        return storage.rows_for(steps + settings.rollout_length)

    def _storage(self, simulator: Simulator, rng: np.random.Generator) -> TransitionStorage:
        settings, spaces = self.settings, self.settings.spaces
        size, horizon = settings.buffer_size, (longest_n_step(settings), peak_of(settings.gamma))
        if spaces.roster is not None:
            return AgentStorage(spaces, size, settings.num_agents, *horizon)
        if spaces.is_batched:
            return DeviceStorage(spaces, size, settings.num_envs, *horizon, simulator.device)
        arguments = spaces, size, settings.num_envs, simulator.frame_stack, *horizon
        frames = size * spaces.observation.nbytes // simulator.frame_stack
        if AtariOptions.of(settings.source) and frames > LARGEST_UNCOMPRESSED_BYTES:
            return CompressedStorage(*arguments)
        if not settings.hindsight:
            return TransitionStorage(*arguments)
        goals = GoalLayout(spaces.observation, settings.source.name)
        return HindsightStorage(*arguments, goals=goals, judge=GoalJudge(), rng=rng)
