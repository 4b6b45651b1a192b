"""Whether a checkpoint fits a module, and whether a fit can resume from it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lit_drl.checkpoints.files import as_path, is_remote
from lit_drl.checkpoints.format import KEY, Checkpoint
from lit_drl.checkpoints.strategy import replay_folder
from lit_drl.errors import CheckpointError
from lit_drl.settings.signature import is_built_in

# The saved state would override a change of these, or change its meaning unnoticed.
_FIXED_FOR_A_RUN = (
    "env",
    "seed",
    "init_from",
    "optimizer",
    "optimizer_kwargs",
    "activation",
    "dueling_center",
    "v_min",
    "v_max",
    "memory_inputs",
    "channels",
    "max_set_size",
    "squash_mean",
    "best_fraction",
    "validation_fraction",
    "agents",
    "opponents",
    "actor_keys",
    "critic_keys",
)
_FIXED_FOR_A_REPLAY = ("num_envs", "buffer_size", "n_step", "prioritized", "priority_alpha")
Changes = dict[str, str]
"""For each argument that differs from the checkpoint's, a phrase that says how."""


def algorithm_name(cls: type) -> str:
    return cls.__name__ if is_built_in(cls) else f"{cls.__module__}.{cls.__qualname__}"


def check_algorithm(checkpoint: Checkpoint, cls: type) -> None:
    stored, own = checkpoint[KEY]["algorithm"].rpartition(".")[2], cls.__name__
    if stored != own:
        raise CheckpointError(f"The checkpoint is of {stored}, not {own}. Use {stored} with it.")


def check_network(
    checkpoint: Checkpoint, state: Mapping[str, Any], changes: Changes, strict: bool
) -> None:
    """Unless `strict`, either side may have entries that the other lacks."""
    stored, own = (
        {name: list(getattr(value, "shape", ())) for name, value in each.items()}
        for each in (checkpoint["state_dict"], state)
    )
    for name in stored | own:
        if stored.get(name) != own.get(name) and (strict or (name in stored and name in own)):
            suspects = ", ".join(changes.values()) or "the encoder, and any layer that you changed"
            raise CheckpointError(
                f"The checkpoint's network differs: {name} is {stored.get(name, 'absent')} "
                f"there and {own.get(name, 'absent')} here. Check {suspects}."
            )


def check_resumable(
    checkpoint: Checkpoint, path: str | Path, changes: Changes, ranks: int, loads_replay: bool
) -> bool:
    """Refuse what a resume cannot change. False if the ranks' saved states do not fit."""
    if "optimizer_states" not in checkpoint:
        raise CheckpointError(
            f"{path} holds weights only, so a fit cannot resume from it. Use last.ckpt, or "
            "give it as init_from to start a new run from them."
        )
    if fixed := [changes[name] for name in _FIXED_FOR_A_RUN if name in changes]:
        raise CheckpointError(
            f"A resume cannot change {', '.join(fixed)}. To train these weights in another "
            "way, start a new run with the checkpoint as its init_from."
        )
    states = checkpoint[KEY].get("ranks", [])
    if states and len(states) != ranks:
        changes = changes | {"ranks": f"the number of ranks (was {len(states)}, is {ranks})"}
    fixed = [changes[name] for name in (*_FIXED_FOR_A_REPLAY, "ranks") if name in changes]
    if fixed and loads_replay and any("replay" in state for state in states):
        raise CheckpointError(
            f"The checkpoint's replay buffer does not fit a change of {', '.join(fixed)}. Change "
            "it back, or set save_replay to false to refill the buffer."
        )
    return not (states and changes.keys() & {"num_envs", "ranks"})


def find_replay_folder(checkpoint: Checkpoint, checkpoint_path: str | Path) -> Path | None:
    """None if the checkpoint was written with its replay buffer inside it."""
    if "replay_folder" not in checkpoint[KEY]:
        return None
    path = as_path(checkpoint_path)
    folder = replay_folder(path if is_remote(path) else path.resolve())
    if folder.exists():
        return folder
    return path.with_name(Path(checkpoint[KEY]["replay_folder"]).name)  # the file was renamed
