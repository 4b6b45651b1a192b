"""Loading a checkpoint whose algorithm or encoder is the user's own code."""

from typing import Any

from lit_drl.algorithms import BUILT_IN
from lit_drl.algorithms.loading import load
from lit_drl.checkpoints.format import KEY, read_checkpoint
from lit_drl.config.recipes import load_recipe
from lit_drl.errors import CheckpointError
from lit_drl.runs.from_recipe import constructor_of, names_a_class
from lit_drl.runs.parsing import model_class
from lit_drl.settings.plain import is_stored


def load_with_user_code(path: str, config: str | None, class_path: str | None, encoder: Any) -> Any:
    """It imports only the classes that the caller names, and none that the checkpoint names."""
    model = load_recipe(config).get("model", {}) if config else {}
    class_path = class_path or model.get("class_path")
    encoder = encoder or model.get("init_args", {}).get("encoder")
    overrides = {"encoder": constructor_of(encoder)()} if names_a_class(encoder) else {}
    checkpoint = read_checkpoint(path)
    name = checkpoint[KEY]["algorithm"]
    if class_path is None and name not in BUILT_IN:
        raise CheckpointError(
            f"{path} is of {name}, which is not part of lit_drl. If you trust that code, give "
            f"--model {name}, or the run's config.yaml as --config."
        )
    if not overrides and not is_stored(checkpoint.get("hyper_parameters", {}).get("encoder")):
        raise CheckpointError(
            "A checkpoint holds no code, so give your encoder again: --encoder module.Class, or "
            "the run's config.yaml as --config."
        )
    if class_path is None:
        return load(path, **overrides)
    cls: Any = model_class(str(class_path))
    return cls.load_from_checkpoint(path, **overrides)
