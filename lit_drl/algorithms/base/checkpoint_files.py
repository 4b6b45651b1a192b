"""Atomic checkpoint files that hold every rank's state, with a large replay beside them."""

import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import Strategy

from lit_drl.algorithms.base.checkpoint_format import KEY, Checkpoint, read_checkpoint
from lit_drl.data.files import save_atomically
from lit_drl.errors import CheckpointError

if TYPE_CHECKING:
    from lit_drl.algorithms.base.algorithm import Algorithm


def replay_folder(checkpoint_path: str | Path) -> Path:
    return Path(f"{checkpoint_path}.replay")


class CheckpointFiles:
    """Stands in for a strategy's checkpoint methods.

    Each rank writes its own replay beside the checkpoint, so each must know the path. Lightning
    tells it to no hook, and calls a CheckpointIO plugin on rank zero alone. Remote paths and
    users' own plugins keep Lightning's way of writing, with the replay inside the checkpoint.
    """

    def __init__(self, strategy: Any) -> None:
        self.strategy = strategy

    @classmethod
    def install(cls, strategy: Strategy) -> None:
        files = cls(strategy)
        for method in ("save_checkpoint", "load_checkpoint", "remove_checkpoint"):
            setattr(strategy, method, getattr(files, method))

    def save_checkpoint(
        self, checkpoint: Checkpoint, filepath: str | Path, storage_options: Any = None
    ) -> None:
        strategy = self.strategy
        folder = replay_folder(filepath) if self._handles(filepath, checkpoint) else None
        if KEY in checkpoint:
            _refuse_broken_weights(checkpoint)
            if "optimizer_states" in checkpoint:  # absent where only weights were asked for
                checkpoint[KEY]["ranks"] = _gather_states(strategy.lightning_module, folder)
        if folder is None:
            type(strategy).save_checkpoint(strategy, checkpoint, filepath, storage_options)
        elif strategy.is_global_zero:
            checkpoint[KEY]["replay_folder"] = folder.name
            save_atomically(checkpoint, Path(filepath))
            _prune(folder, checkpoint[KEY].get("ranks", []))

    def load_checkpoint(self, checkpoint_path: str | Path, weights_only: Any = None) -> Checkpoint:
        # weights_only=False is a user's word that the file holds objects of their own.
        if self._handles(checkpoint_path) and weights_only is not False:
            return read_checkpoint(checkpoint_path)
        return type(self.strategy).load_checkpoint(self.strategy, checkpoint_path, weights_only)

    def remove_checkpoint(self, filepath: str | Path) -> None:
        type(self.strategy).remove_checkpoint(self.strategy, filepath)
        if self._handles(filepath) and self.strategy.is_global_zero:
            shutil.rmtree(replay_folder(filepath), ignore_errors=True)

    def _handles(self, path: str | Path, checkpoint: Checkpoint | None = None) -> bool:
        is_ours = checkpoint is None or KEY in checkpoint
        is_default = type(self.strategy.checkpoint_io) is TorchCheckpointIO
        return is_ours and is_default and "://" not in str(path)


def _gather_states(module: "Algorithm", folder: Path | None) -> list[dict[str, Any]]:
    state: Any
    try:
        state = module.experience.save(folder)
    except CheckpointError as error:
        state = error  # every rank must hear of it, or the others would wait here
    states = module.ranks.gather(state)
    for state in states:
        if isinstance(state, CheckpointError):
            raise state
    return [state for state in states if state]


def _refuse_broken_weights(checkpoint: Checkpoint) -> None:
    for name, value in checkpoint["state_dict"].items():
        if isinstance(value, torch.Tensor) and value.isnan().any():
            raise CheckpointError(
                f"{name} has become NaN, so the last good checkpoint is kept. Lower lr, or set "
                "max_grad_norm."
            )


def _prune(folder: Path, states: list[dict[str, Any]]) -> None:
    """Only once the new checkpoint is in place: until then the old one needs its files."""
    replays = [state["replay"] for state in states if "replay" in state]
    needed = {segment.get("file") for replay in replays for segment in replay["segments"]}
    if folder.is_dir():
        for path in folder.iterdir():
            if path.name not in needed and path.suffix in (".pt", ".partial"):
                path.unlink()
        if not any(folder.iterdir()):
            folder.rmdir()
