"""What lit_drl adds to a Lightning checkpoint, and how older versions of it are read."""

import re
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from lit_drl.checkpoints.files import Readable, is_open_file, load_safely
from lit_drl.errors import CheckpointError, refuse_newer_format
from lit_drl.version import __version__

KEY = "lit_drl"
FORMAT_VERSION = 4
COUNTS = "_extra_state"  # the state dict's entry for the timesteps and updates so far
RATE = "lit_drl_rate"  # each parameter group's entry for how it follows the lr schedule
Checkpoint = dict[str, Any]


class Part(Protocol):
    def state_dict(self) -> Any: ...

    def load_state_dict(self, state: Any, /) -> None: ...


def header(parts: Mapping[str, Part], **facts: Any) -> dict[str, Any]:
    states = {name: part.state_dict() for name, part in parts.items()}
    return {"format_version": FORMAT_VERSION, "written_by": __version__} | facts | states


def edition_of_defaults(checkpoint: Checkpoint) -> int:
    return checkpoint[KEY].get("defaults", 1)


def read_checkpoint(
    source: Readable, map_location: Any = "cpu", weights_only: bool = True
) -> Checkpoint:
    checkpoint = load_safely(source, map_location, weights_only)
    upgrade(checkpoint, "The file" if is_open_file(source) else str(source))
    return checkpoint


def upgrade(checkpoint: Any, name: str = "The file") -> None:
    """Refuse what is not a checkpoint of ours, and bring an older one up to date in place."""
    ours = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    version = ours.get("format_version") if isinstance(ours, dict) else None
    if ours is None or not isinstance(version, int) or version < 1:
        raise CheckpointError(f"{name} is not a lit_drl checkpoint. Give one that a fit wrote.")
    refuse_newer_format(name, version, FORMAT_VERSION, CheckpointError)
    missing = {"algorithm", "spaces", "metrics"} - ours.keys() or {"state_dict"} - checkpoint.keys()
    if missing:
        raise CheckpointError(f"{name} is damaged: it has no {min(missing)}. Use another one.")
    for older in range(version, FORMAT_VERSION):
        _MIGRATIONS[older](checkpoint)
    ours["format_version"] = FORMAT_VERSION


def _from_version_1(checkpoint: Checkpoint) -> None:
    checkpoint[KEY]["optimization"] = {"compiles": False, "groups": None, "schedulers": []}
    for rank in checkpoint[KEY].get("ranks", []):
        rank["mid_rollout"] = False
        finished: list[Any] = [(*episode, {}) for episode in rank["simulator"]["finished"]]
        rank["simulator"] |= {"finished": finished, "build_seed": 0, "settings": []}
    checkpoint[KEY]["metrics"]["has_successes"] = False
    checkpoint[KEY]["spaces"]["mask_source"] = "info"
    for part in checkpoint[KEY]["spaces"]["observation"]["parts"]:
        part["holds_codes"] = False  # every Box from 0 to 255 was divided by 255
    if "current_model_state" in checkpoint:  # WeightAveraging's copy had stale counts
        checkpoint["state_dict"][COUNTS] = checkpoint["current_model_state"][COUNTS]
    for optimizer in checkpoint.get("optimizer_states", []):
        for group in optimizer["param_groups"]:  # each had the schedule's learning rate
            group[RATE] = (1.0, 1.0, group["lr"])
        for state in optimizer["state"].values():
            if hasattr(state.get("step"), "clone"):  # they were views of one tensor
                state["step"] = state["step"].clone()


def _from_version_2(checkpoint: Checkpoint) -> None:
    checkpoint[KEY]["assigned"] = {}


def _from_version_3(checkpoint: Checkpoint) -> None:
    for state in (checkpoint["state_dict"], checkpoint.get("current_model_state", {})):
        for name in list(state) if edition_of_defaults(checkpoint) > 2 else ():
            state[re.sub(r"^(network\.)?reward_scale\.", r"\1reward_moments.", name)] = state.pop(
                name
            )


_MIGRATIONS: dict[int, Callable[[Checkpoint], None]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
}
