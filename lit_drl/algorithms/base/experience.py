"""What one rank has and the others do not: its envs, its replay and its random streams."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch.utilities import rank_zero_warn

from lit_drl.algorithms.base.checkpoint_files import replay_folder
from lit_drl.algorithms.base.checkpoint_format import KEY, Checkpoint, changed_arguments
from lit_drl.data.replay import ReplayLoader
from lit_drl.data.rollouts import RolloutLoader
from lit_drl.errors import CheckpointError

if TYPE_CHECKING:
    from lit_drl.algorithms.base.algorithm import Algorithm

# The saved state would override a change of these, or change its meaning unnoticed.
_FIXED_FOR_A_RUN = (
    "env",
    "seed",
    "optimizer",
    "optimizer_kwargs",
    "activation",
    "dueling_center",
    "v_min",
    "v_max",
)
_FIXED_FOR_A_REPLAY = ("num_envs", "buffer_size", "n_step", "prioritized", "priority_alpha")


class Experience:
    """Outlives a fit, so that a checkpoint saved afterwards, or a second fit, can go on from it."""

    def __init__(self, module: "Algorithm") -> None:
        self.module = module
        self.loader: RolloutLoader | None = None
        self._saved: dict[str, Any] | None = None
        self._replay_folder = Path()
        self._has_other_envs = False

    def open(self) -> RolloutLoader:
        module = self.module
        if self.loader is None:
            self.loader = module.new_loader()
            if self._saved is not None:
                self._restore(self.loader, self._saved)
        if not self.loader.simulator.is_open:
            restored = self.loader.open() and not self._has_other_envs
            if not all(module.ranks.gather(restored)):
                reason = (
                    "the number of envs or ranks has changed"
                    if self._has_other_envs
                    else "their seeds and actions do not lead back to them, or they are too long"
                )
                rank_zero_warn(
                    f"The episodes in progress of {module.source.name} cannot be restored: "
                    f"{reason}. Training goes on with fresh episodes."
                )
            self._has_other_envs = False
        return self.loader

    def close(self) -> None:
        if self.loader is not None:
            self.loader.close()

    def save(self, folder: Path | None) -> dict[str, Any]:
        module, loader = self.module, self.loader
        if loader is None:
            return {}
        state = {
            "simulator": loader.simulator.state_dict(),
            "rng": module.rng.bit_generator.state,
            # Only a user's own layers, such as dropout, draw from torch's generators.
            "torch_rng": torch.get_rng_state(),
            "cuda_rng": torch.cuda.get_rng_state(module.device) if module.on_gpu else None,
            "own": module.rank_state(),
        }
        if isinstance(loader, ReplayLoader) and module.save_replay:
            state["replay"] = loader.save_replay(folder)
        return state

    def resume_from(self, checkpoint: Checkpoint, path: str | Path) -> None:
        """Check that the run can go on from the checkpoint. It takes effect at `open`."""
        module, ours = self.module, checkpoint[KEY]
        if "optimizer_states" not in checkpoint:
            raise CheckpointError(
                f"{path} holds weights only, so a fit cannot resume from it. Use last.ckpt, or "
                "start a new fit from lit_drl.load(path)."
            )
        changed = changed_arguments(checkpoint, module)
        if fixed := [changed[name] for name in _FIXED_FOR_A_RUN if name in changed]:
            raise CheckpointError(
                f"A resume cannot change {', '.join(fixed)}. To train these weights in another "
                "way, start a new fit from lit_drl.load(path, ...)."
            )
        states = ours.get("ranks", [])
        if states and len(states) != module.ranks.size:
            changed["ranks"] = f"the number of ranks (was {len(states)}, is {module.ranks.size})"
        fixed = [changed[name] for name in (*_FIXED_FOR_A_REPLAY, "ranks") if name in changed]
        if fixed and module.save_replay and any("replay" in state for state in states):
            raise CheckpointError(
                f"The checkpoint's replay does not fit a change of {', '.join(fixed)}. Change "
                "it back, or set save_replay to false to refill the replay."
            )
        self.close()
        self.loader = None
        self._has_other_envs = bool(states and changed.keys() & {"num_envs", "ranks"})
        self._saved = states[module.ranks.index] if states and not self._has_other_envs else None
        self._replay_folder = replay_folder(Path(path).resolve())
        if not self._replay_folder.exists() and "replay_folder" in ours:  # it was renamed
            self._replay_folder = Path(path).with_name(Path(ours["replay_folder"]).name)

    def restore_torch_generators(self) -> None:
        """As late as can be, since other code may draw from them while the fit starts."""
        if self._saved is not None:
            torch.set_rng_state(self._saved["torch_rng"])
            if self._saved["cuda_rng"] is not None and self.module.on_gpu:
                torch.cuda.set_rng_state(self._saved["cuda_rng"], self.module.device)
            self._saved = None

    def _restore(self, loader: RolloutLoader, state: dict[str, Any]) -> None:
        module = self.module
        loader.simulator.load_state_dict(state["simulator"])
        module.rng.bit_generator.state = state["rng"]
        module.load_rank_state(state["own"])
        if isinstance(loader, ReplayLoader) and module.save_replay and "replay" in state:
            loader.load_replay(state["replay"], self._replay_folder)
