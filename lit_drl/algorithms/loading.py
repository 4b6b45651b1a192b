"""Any algorithm's checkpoint, back as a module."""

from typing import Any

from lit_drl.algorithms import BUILT_IN
from lit_drl.checkpoints.files import Readable
from lit_drl.checkpoints.format import KEY, read_checkpoint
from lit_drl.errors import CheckpointError


def load(path: Readable, *, weights_only: bool = True, **overrides: Any) -> Any:
    """The checkpoint's module, on the CPU, ready to act.

    It builds no env, and imports and runs nothing that the file names. `overrides` replace stored
    arguments; an `encoder` of your own must be given again this way. `weights_only=False`
    also unpickles Python objects, such as a callback's state, so use it only on a file you trust.
    """
    checkpoint = read_checkpoint(path, weights_only=weights_only)
    name = checkpoint[KEY]["algorithm"]
    if name not in BUILT_IN:
        raise CheckpointError(
            f"{path} is of {name}, which is not part of lit_drl. Import that class, and call its "
            "load_from_checkpoint(path)."
        )
    return BUILT_IN[name].from_checkpoint(checkpoint, overrides).cpu()
