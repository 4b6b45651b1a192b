"""Finding an id in Gymnasium's registry, and copying the registry to another process."""

import importlib
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from importlib import metadata
from pathlib import Path
from pkgutil import iter_modules
from types import ModuleType
from typing import Any

import ale_py
import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from lit_drl.errors import ConfigError, did_you_mean

gym.register_envs(ale_py)


def find(name: str) -> EnvSpec:
    """The entry for "Id" or "module:Id". Without a version, it is the newest."""
    module, _, env_id = name.rpartition(":")
    if module:
        import_user_module(module)
    spec = _look_up(env_id)
    if spec is None:
        _run_plugins(env_id)
        spec = _look_up(env_id)
    if spec is None:
        raise ConfigError(f"There is no env {env_id!r}.{_hint(env_id, module)}")
    return spec


def has(env_id: str) -> bool:
    return _look_up(env_id) is not None


def find_callable(name: str) -> Callable[..., Any] | None:
    """What "module:name" names, unless that is an id, or a class that should be registered."""
    module, _, attribute = name.rpartition(":")
    maker = getattr(import_user_module(module), attribute, None) if module else None
    is_gymnasium_class = isinstance(maker, type) and issubclass(maker, gym.Env)
    return maker if callable(maker) and not (has(attribute) or is_gymnasium_class) else None


def import_user_function(path: str) -> Any:
    """From "module:function"."""
    module_name, _, name = path.replace(":", ".").rpartition(".")
    module = import_user_module(module_name)
    function = getattr(module, name, None)
    if not callable(function) or isinstance(function, type):
        hint = "" if hasattr(module, name) else did_you_mean(name, dir(module))
        raise ConfigError(f"{module_name} has no function {name!r}.{hint}")
    return function


def import_user_module(name: str) -> ModuleType:
    """Import a module that is installed, or lies in the working folder."""
    folder = str(Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)  # last, so that a stray file cannot shadow a library
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise ConfigError(f"There is no module {name!r}, installed or in {folder}.") from None
        raise ConfigError(f"Importing {name} raised {type(error).__name__}: {error}") from error


def pack() -> list[bytes]:
    """Every entry that can be pickled. A spawned process lacks those that `__main__` made."""
    packed = []
    for spec in gym.registry.values():
        with suppress(Exception):  # if the env needs this one, the worker will say it is missing
            if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
                creator: Any = load_env_creator(spec.entry_point)
                spec = replace(spec, entry_point=creator)
            packed.append(cloudpickle.dumps(spec))
    return packed


def unpack(packed: list[bytes]) -> None:
    for entry in packed:
        with suppress(Exception):
            spec = cloudpickle.loads(entry)
            gym.registry[spec.id] = spec
    # A module that registered one of these does so again when it is imported here.
    warnings.filterwarnings("ignore", ".*Overriding environment")


def _look_up(env_id: str) -> EnvSpec | None:
    if env_id in gym.registry:
        return gym.registry[env_id]
    versions = [spec for spec in gym.registry.values() if _without_version(spec.id) == env_id]
    return max(versions, key=lambda spec: spec.version or 0, default=None)


def _run_plugins(env_id: str) -> None:
    """Packages such as MinAtar register through an entry point that Gymnasium no longer loads."""
    namespace, has_one, _ = env_id.partition("/")
    if has_one and not any(spec.namespace == namespace for spec in gym.registry.values()):
        for plugin in metadata.entry_points(group="gymnasium.envs", name=namespace):
            module = import_user_module(plugin.module)
            if plugin.attr:
                getattr(module, plugin.attr)()


def _hint(env_id: str, module: str) -> str:
    by_name = {_without_version(known).lower(): known for known in sorted(gym.registry)}
    near = get_close_matches(_without_version(env_id).lower(), by_name, n=1, cutoff=0.85)
    if module:
        remedy = f" The module {module} does not register it."
    elif package := _package_named_like(env_id):
        remedy = f" If {package} registers it, write '{package}:{env_id}'."
    else:
        remedy = " For an env of your own or of a package, write 'module:Id' with the module that"
        remedy += " registers it."
    return f" Did you mean {by_name[near[0]]!r}?{remedy}" if near else remedy


def _package_named_like(env_id: str) -> str | None:
    word = re.split(r"[-/]", env_id)[0].lower()
    names = {word, f"{word}_env", f"{word}_envs", f"gym_{word}", f"gymnasium_{word}"}
    modules = iter_modules([*sys.path, str(Path.cwd())])
    return next((module.name for module in modules if module.name in names), None)


def _without_version(env_id: str) -> str:
    return re.sub(r"-v\d+$", "", env_id)
