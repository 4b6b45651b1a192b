"""Atomic checkpoint files that hold every rank's state, with a large replay buffer beside them."""

from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import Strategy

from lit_drl.checkpoints.files import as_path, save_atomically
from lit_drl.checkpoints.format import KEY, Checkpoint, read_checkpoint
from lit_drl.errors import CheckpointError

_METHODS = ("save_checkpoint", "load_checkpoint", "load_model_state_dict", "remove_checkpoint")


@runtime_checkable
class Resumable(Protocol):
    def add_header(self, checkpoint: Checkpoint) -> None: ...

    def gather_rank_states(self, folder: Path | None) -> list[dict[str, Any]]:
        """Each rank's own state. A large replay buffer goes into `folder`, if there is one."""

    def prepare_to_load(self, checkpoint: Checkpoint, strict: bool) -> None: ...


def replay_folder(checkpoint_path: str | Path) -> Path:
    return as_path(f"{checkpoint_path}.replay")


class CheckpointFiles:
    """Stands in for a strategy's checkpoint methods, which no overridden hook can skip.

    Each rank writes its own replay buffer beside the checkpoint, so each must know the path.
    Lightning passes it to no hook, and calls a CheckpointIO plugin only on rank zero. With a user's
    own plugin, Lightning writes the checkpoint, and the replay buffer is inside it.
    """

    def __init__(self, strategy: Any) -> None:
        self.strategy = strategy

    @classmethod
    def install(cls, strategy: Strategy) -> None:
        files = cls(strategy)
        for method in _METHODS:
            setattr(strategy, method, getattr(files, method))

    def save_checkpoint(
        self, checkpoint: Checkpoint, filepath: str | Path, storage_options: Any = None
    ) -> None:
        strategy, module = self.strategy, self._module
        folder = replay_folder(filepath) if self._writes_the_files else None
        if folder is not None and storage_options is not None:  # Lightning's plugin refuses them
            strategy.checkpoint_io.save_checkpoint(checkpoint, filepath, storage_options)
        if module is not None:
            module.add_header(checkpoint)
            _refuse_broken_weights(checkpoint)
            if "optimizer_states" in checkpoint:  # absent where only weights were asked for
                checkpoint[KEY]["ranks"] = module.gather_rank_states(folder)
        if folder is None:
            type(strategy).save_checkpoint(strategy, checkpoint, filepath, storage_options)
        elif strategy.is_global_zero:
            checkpoint[KEY]["replay_folder"] = folder.name
            save_atomically(checkpoint, as_path(filepath))
            _prune(folder, checkpoint[KEY].get("ranks", []))

    def load_checkpoint(self, checkpoint_path: str | Path, weights_only: Any = None) -> Checkpoint:
        if self._writes_the_files:
            return read_checkpoint(checkpoint_path, weights_only=weights_only is not False)
        return type(self.strategy).load_checkpoint(self.strategy, checkpoint_path, weights_only)

    def load_model_state_dict(self, checkpoint: Checkpoint, strict: bool = True) -> None:
        if (module := self._module) is not None:
            module.prepare_to_load(checkpoint, strict)
        type(self.strategy).load_model_state_dict(self.strategy, checkpoint, strict)

    def remove_checkpoint(self, filepath: str | Path) -> None:
        type(self.strategy).remove_checkpoint(self.strategy, filepath)
        if self._writes_the_files and self.strategy.is_global_zero:
            _prune(replay_folder(filepath), [])

    @property
    def _module(self) -> Resumable | None:
        """None once the Trainer has gone on to a module that is not ours."""
        module = self.strategy.lightning_module
        return module if isinstance(module, Resumable) else None

    @property
    def _writes_the_files(self) -> bool:
        return self._module is not None and type(self.strategy.checkpoint_io) is TorchCheckpointIO


def _refuse_broken_weights(checkpoint: Checkpoint) -> None:
    for name, value in checkpoint["state_dict"].items():
        if isinstance(value, torch.Tensor) and value.isnan().any():
            raise CheckpointError(
                f"{name} has become NaN, so the last good checkpoint is kept. Lower lr, or set "
                "max_grad_norm."
            )


def _prune(folder: Path, states: list[dict[str, Any]]) -> None:
    """Delete unused replay buffer files. The old checkpoint needs them until it is replaced."""
    replays = [state["replay"] for state in states if "replay" in state]
    needed = {segment.get("file") for replay in replays for segment in replay["segments"]}
    if folder.is_dir():
        for path in list(folder.iterdir()):
            if path.name not in needed and path.suffix in (".pt", ".partial"):
                path.unlink()
    if folder.is_dir() and not any(folder.iterdir()):  # a bucket keeps no empty folders
        folder.rmdir()
