"""What one rank has and the others do not: its envs, its replay and its random streams."""

from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn

from lit_drl.data.replay import ReplayLoader
from lit_drl.data.rollouts import RolloutLoader
from lit_drl.errors import CheckpointError
from lit_drl.ranks import Ranks

State = dict[str, Any]


class Explorer(Protocol):
    ranks: Ranks
    rng: np.random.Generator
    save_replay: bool

    @property
    def device(self) -> Any: ...

    def new_loader(self) -> RolloutLoader: ...

    def rank_state(self) -> State: ...

    def load_rank_state(self, state: State) -> None: ...


class Experience:
    """Outlives a fit, so that a checkpoint saved afterwards, or a second fit, can go on from it."""

    def __init__(self) -> None:
        self.loader: RolloutLoader | None = None
        self._saved: State | None = None
        self._replay_folder = Path()
        self._has_other_envs = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Experience, ()  # a copy of the module leaves the envs and the replay behind

    def open(self, agent: Explorer) -> RolloutLoader:
        if self.loader is None:
            self.loader = agent.new_loader()
            if self._saved is not None:
                self._restore(agent, self.loader, self._saved)
        if not self.loader.simulator.is_open:
            reason = "their seeds and actions do not lead back to them, or they are too long"
            if self._has_other_envs:
                reason = "the number of envs or ranks has changed"
            elif self.loader.is_mid_rollout:
                reason = "training was stopped, or saved, in the middle of a rollout"
            restored = self.loader.open() and not self._has_other_envs
            if not self.loader.simulator.is_restorable:
                reason = "this kind of vector env cannot reset one env with a seed"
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

    def resume_from(self, state: State | None, folder: Path | None, has_other_envs: bool) -> None:
        """It takes effect at `open`."""
        self.close()
        self.loader, self._saved, self._has_other_envs = None, state, has_other_envs
        self._replay_folder = folder or Path()

    def restore_torch_generators(self, device: torch.device) -> None:
        """As late as can be, since other code may draw from them while the fit starts."""
        if self._saved is not None:
            torch.set_rng_state(self._saved["torch_rng"])
            if self._saved["cuda_rng"] is not None and device.type == "cuda":
                torch.cuda.set_rng_state(self._saved["cuda_rng"], device)
            self._saved = None

    def _state(self, agent: Explorer, folder: Path | None) -> State:
        loader, device = self.loader, agent.device
        if loader is None:
            return {}
        state = {
            "simulator": loader.simulator.state_dict(),
            "mid_rollout": loader.is_mid_rollout,
            "rng": agent.rng.bit_generator.state,
            # Only a user's own layers, such as dropout, draw from torch's generators.
            "torch_rng": torch.get_rng_state(),
            "cuda_rng": torch.cuda.get_rng_state(device) if device.type == "cuda" else None,
            "own": agent.rank_state(),
        }
        if isinstance(loader, ReplayLoader) and agent.save_replay:
            state["replay"] = loader.save_replay(folder)
        return state

    def _restore(self, agent: Explorer, loader: RolloutLoader, state: State) -> None:
        loader.simulator.load_state_dict(state["simulator"])
        loader.is_mid_rollout = state["mid_rollout"]
        agent.rng.bit_generator.state = state["rng"]
        agent.load_rank_state(state["own"])
        if isinstance(loader, ReplayLoader) and agent.save_replay and "replay" in state:
            loader.load_replay(state["replay"], self._replay_folder)
