"""Where a module's experience comes from: rollouts of a fixed length, or whole episodes.

This is also all that one rank has and the others do not, such as its envs and random streams.
"""

from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from tensordict import TensorDict
from torch import Tensor

from lit_drl.checkpoints import resume
from lit_drl.checkpoints.format import KEY, Checkpoint
from lit_drl.data.dataset_storage import DatasetTransitions
from lit_drl.data.loader import Loader
from lit_drl.data.rollouts import Agent, EpisodeLoader, RolloutLoader
from lit_drl.envs.episodes import EpisodeTable
from lit_drl.envs.factory import open_simulator
from lit_drl.envs.simulator import Simulator
from lit_drl.errors import CheckpointError
from lit_drl.ranks import Ranks
from lit_drl.settings.resolve import Settings

State = dict[str, Any]


class Explorer(Agent, Protocol):
    ranks: Ranks
    rng: np.random.Generator

    @property
    def device(self) -> Any: ...

    def record(self, name: str, value: float) -> None: ...

    def new_simulator(self) -> Simulator: ...

    def rank_state(self) -> State: ...

    def load_rank_state(self, state: State) -> None: ...


def random_state(agent: Explorer) -> State:
    device = agent.device
    return {
        "rng": agent.rng.bit_generator.state,
        # Only a user's own layers, such as dropout, draw from torch's generators.
        "torch_rng": torch.get_rng_state(),
        "cuda_rng": torch.cuda.get_rng_state(device) if device.type == "cuda" else None,
    }


class Experience:
    """Rollouts of `rollout_length` steps, each learnt from once.

    It outlives a fit, so that a checkpoint saved afterwards, or a second fit, can go on from it.
    """

    unit = "timesteps"  # of the clock, which the budget, the schedules and the metrics follow
    is_on_policy = True

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.loader: Any = None
        self._saved: State | None = None
        self._replay_folder = Path()
        self._has_other_envs = False

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.settings,)  # a copy leaves the envs and the replay buffer behind

    # What a kind of experience provides

    def make_loader(self, agent: Explorer, simulator: Simulator) -> RolloutLoader:
        return RolloutLoader(simulator, agent, agent.rollout_length)  # type: ignore[attr-defined]

    def follow_settings(self, agent: Explorer) -> None:
        """Pass on to the loader the arguments that can be assigned once it exists."""
        self.loader.rollout_length = agent.rollout_length  # type: ignore[attr-defined]

    def latest(self, key: str, batch: TensorDict) -> Tensor:
        """An entry of the steps that were collected in this iteration, as one flat batch."""
        return batch[key].flatten(0, 1)

    def first_observation(self) -> Tensor:
        """As a batch of one, before any fit."""
        with open_simulator(self.settings.source, self.settings.spaces, 1, [0]) as simulator:
            return torch.from_numpy(simulator.observation[:1])

    @property
    def device(self) -> torch.device:
        """Where its batches are made."""
        simulator = getattr(self.loader, "simulator", None)
        return Simulator.device if simulator is None else simulator.device

    @property
    def known_in_advance(self) -> DatasetTransitions | None:
        """Transitions that the first statistics should also cover."""
        return None

    def check_data(self) -> None:
        """Refuse a dataset that cannot be read, or learnt from."""

    def check_before_fit(self, ranks: int, on_this_machine: int) -> None:
        """Refuse a machine that cannot hold this for each of its ranks."""

    def before_training(self) -> None:
        pass

    def before_rollout(self, agent: Explorer) -> None:
        pass

    @property
    def saves_replay(self) -> bool:
        return False

    # The clock

    def per_iteration(self, ranks: Ranks) -> int:
        return self.settings.num_agents * self.loader.rollout_length * ranks.size

    def latest_progress(self, ranks: Ranks) -> int:
        """How far the latest batch moves the clock."""
        own = self.loader.timesteps_collected
        return own * ranks.size if self.loader.has_even_batches else sum(ranks.gather(own))

    def take_episodes(self) -> EpisodeTable:
        """Those that have ended on this rank since the last call."""
        return self.loader.simulator.take_episodes()

    # Opening, saving and restoring

    @property
    def is_open(self) -> bool:
        return self.loader is not None and self.loader.simulator.is_open

    def open(self, agent: Explorer) -> Loader:
        if self.loader is None:
            self.loader = self.make_loader(agent, agent.new_simulator())
            if self._saved is not None:
                self._restore(agent, self._saved)
        self.follow_settings(agent)
        if not self.loader.simulator.is_open:
            reason = "their seeds and actions do not lead back to them, or they are too long"
            if self._has_other_envs:
                reason = "the number of envs or ranks has changed"
            elif self.loader.is_mid_rollout:
                reason = "training was stopped, or saved, in the middle of a rollout"
            restored = self.loader.open() and not self._has_other_envs
            if not self.loader.simulator.is_restorable:
                reason = self.loader.simulator.why_not_restorable
            if not all(agent.ranks.gather(restored)):
                rank_zero_warn(
                    f"The episodes in progress of {self.loader.simulator.source.name} cannot be "
                    f"restored: {reason}. Training goes on with fresh episodes."
                )
            self._has_other_envs = False
        return self.loader

    def close(self) -> None:
        if self.loader is not None:
            self.loader.close()

    def gather_states(self, agent: Explorer, folder: Path | None) -> list[State]:
        """Every rank's state, on the first rank. With no `folder` they hold whole replays."""
        state, failure = {}, None
        try:
            state = self._state(agent, folder)
        except CheckpointError as error:
            failure = error  # every rank must hear of it, or the others would wait here
        if failures := list(filter(None, agent.ranks.gather(failure))):
            raise failures[0]
        gather = agent.ranks.gather_on_first if folder is None else agent.ranks.gather
        return [each for each in gather(state) if each]

    def resume_from(
        self, checkpoint: Checkpoint, path: str | Path, changes: resume.Changes, ranks: Ranks
    ) -> None:
        """It takes effect at `open`."""
        fits = resume.check_resumable(checkpoint, path, changes, ranks.size, self.saves_replay)
        states = checkpoint[KEY].get("ranks")
        self.close()
        self.loader, self._has_other_envs = None, not fits
        self._saved = states[ranks.index] if states and fits else None
        self._replay_folder = resume.find_replay_folder(checkpoint, path) or Path()

    def restore_torch_generators(self, device: torch.device) -> None:
        """As late as can be, since other code may draw from them while the fit starts."""
        if self._saved is not None:
            torch.set_rng_state(self._saved["torch_rng"])
            if self._saved["cuda_rng"] is not None and device.type == "cuda":
                torch.cuda.set_rng_state(self._saved["cuda_rng"], device)
            self._saved = None

    def _state(self, agent: Explorer, folder: Path | None) -> State:
        if (loader := self.loader) is None:
            return {}
        state = random_state(agent) | {
            "simulator": loader.simulator.state_dict(),
            "mid_rollout": loader.is_mid_rollout,
            "own": agent.rank_state(),
        }
        if loader.of_agents is not None:
            state["agents"] = loader.of_agents.state_dict()
        if self.saves_replay:
            state["replay"] = loader.save_replay(folder)
        return state

    def _restore(self, agent: Explorer, state: State) -> None:
        loader = self.loader
        loader.simulator.load_state_dict(state["simulator"])
        loader.is_mid_rollout = state["mid_rollout"]
        agent.rng.bit_generator.state = state["rng"]
        agent.load_rank_state(state["own"])
        if loader.of_agents is not None:
            loader.of_agents.load_state_dict(state["agents"])
        if self.saves_replay and "replay" in state:
            loader.load_replay(state["replay"], self._replay_folder)


class Episodes(Experience):
    """`episodes_per_env` whole episodes at a time."""

    def make_loader(self, agent: Explorer, simulator: Simulator) -> EpisodeLoader:
        return EpisodeLoader(simulator, agent, self.settings.episodes_per_env)

    def follow_settings(self, agent: Explorer) -> None:
        self.loader.episodes_per_env = self.settings.episodes_per_env
