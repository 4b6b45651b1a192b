"""A recipe's module, for a Trainer of one's own."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from lit_drl.config.recipes import MERGED_ARGUMENTS, load_recipe
from lit_drl.envs.registry import import_user_module
from lit_drl.errors import ConfigError
from lit_drl.networks.seeding import SeededWeights
from lit_drl.runs.parsing import model_class
from lit_drl.runs.typed_values import arguments_as_meant


def from_recipe(recipe: str | Path, /, **overrides: Any) -> Any:
    """The module of a recipe, untrained. Its `trainer` and `run` sections are left to you.

    Args:
        recipe: A bundled recipe's name, a config file, or a run's folder.
        **overrides: Arguments of the module, which replace the recipe's. `env_kwargs` merges.
    """
    model = load_recipe(str(recipe)).get("model", {})
    if "class_path" not in model:
        raise ConfigError(f"{recipe} names no algorithm. Give it a model.class_path.")
    cls = model_class(str(model["class_path"]))
    own = arguments_as_meant(cls, model["init_args"])
    arguments = own | overrides
    for name in MERGED_ARGUMENTS:
        if isinstance(own.get(name), dict) and isinstance(overrides.get(name), dict):
            arguments[name] = own[name] | overrides[name]
    if names_a_class(optimizer := arguments.get("optimizer", "")):
        arguments["optimizer"] = constructor_of(optimizer)
    if names_a_class(encoder := arguments.get("encoder", "")):
        seed = arguments.get("seed")
        with SeededWeights(seed) if isinstance(seed, int) else nullcontext():  # as in `lit-drl fit`
            arguments["encoder"] = constructor_of(encoder)()
    return cls(**arguments)


def names_a_class(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, str) and "." in value)


def constructor_of(entry: str | dict[str, Any]) -> partial[Any]:
    named: dict[str, Any] = {"class_path": entry} if isinstance(entry, str) else entry
    module, _, name = str(named.get("class_path")).rpartition(".")
    cls = getattr(import_user_module(module), name, None) if module else None
    if cls is None:
        raise ConfigError(f"There is no class {named.get('class_path')!r}. Write module.Class.")
    return partial(cls, **named.get("init_args") or {})
