"""How to build a user's env."""

import importlib
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import ale_py
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from lit_drl import checks
from lit_drl.errors import ConfigError, LitDRLError, did_you_mean
from lit_drl.extras import missing_extra

gym.register_envs(ale_py)

Env = str | Callable[..., gym.Env]
Wrapper = str | dict[str, Any] | Callable[[gym.Env], gym.Env]


@dataclass(frozen=True)
class EnvSource:
    env: Env
    kwargs: dict[str, Any] = field(default_factory=dict)
    wrappers: Sequence[Wrapper] = ()
    subprocesses: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.env, str) and not callable(self.env):
            hint = " Several copies are needed." if isinstance(self.env, gym.Env) else ""
            raise ConfigError(
                f"env must be an id or a callable that returns a new env, not {self.env}.{hint}"
            )
        if not isinstance(self.kwargs, dict):
            raise ConfigError(f"env_kwargs must hold keys and values, not {self.kwargs!r}.")
        if isinstance(self.wrappers, str | dict) or callable(self.wrappers):
            raise ConfigError(f"wrappers must be a list, as in [{self.wrappers!r}].")

    @property
    def name(self) -> str:
        return self.env if isinstance(self.env, str) else getattr(self.env, "__name__", "env")

    def registration(self) -> EnvSpec | None:
        """The registry's entry for an id, after importing the module that the id names."""
        if not isinstance(self.env, str):
            return None
        module, _, env_id = self.env.rpartition(":")
        if module:
            import_user_module(module)
        versions = [spec for spec in gym.registry.values() if spec.id.rsplit("-v", 1)[0] == env_id]
        spec = gym.registry.get(env_id) or max(versions, key=lambda s: s.version or 0, default=None)
        if spec is None:
            hint = did_you_mean(env_id, gym.registry) or (
                " For your own env, write 'module:Id' with a module that registers it."
            )
            raise ConfigError(f"There is no env {env_id!r}.{hint}")
        return spec

    def make(self, **extra_kwargs: Any) -> gym.Env:
        spec, kwargs = self.registration(), self.kwargs | extra_kwargs
        try:
            if spec is not None:
                env = gym.make(spec, **{"disable_env_checker": True} | kwargs)
            else:
                assert callable(self.env)
                env = self.env(**kwargs)
            if not isinstance(env, gym.Env):
                raise ConfigError(f"{self.name} must return a Gymnasium env, not {type(env)}.")
            for wrapper in self.wrappers:
                env = _wrap(env, wrapper)
        except LitDRLError:
            raise
        except Exception as error:
            raise ConfigError(self._explain(error, spec)) from error
        return env

    def _explain(self, error: Exception, spec: EnvSpec | None) -> str:
        if spec and isinstance(error, gym.error.DependencyNotInstalled | ImportError):
            for extra in ("box2d", "mujoco"):
                if f"gymnasium.envs.{extra}" in str(spec.entry_point):
                    return str(missing_extra(self.name, extra))
        return f"Making {self.name} raised {type(error).__name__}: {error}"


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


def _wrap(env: gym.Env, wrapper: Wrapper) -> gym.Env:
    if callable(wrapper):
        return wrapper(env)
    if not isinstance(wrapper, str | dict):
        raise ConfigError(f"A wrapper must be a name, a class_path or a callable, not {wrapper!r}.")
    entry: dict[str, Any] = {"class_path": wrapper} if isinstance(wrapper, str) else wrapper
    checks.known_keys("A wrapper", entry, ("class_path", "init_args"))
    module_name, _, name = str(entry.get("class_path", "")).replace(":", ".").rpartition(".")
    module = import_user_module(module_name or "gymnasium.wrappers")
    if not hasattr(module, name):
        hint = did_you_mean(name, dir(module))
        raise ConfigError(f"There is no wrapper {name!r} in {module.__name__}.{hint}")
    return getattr(module, name)(env, **(entry.get("init_args") or {}))
