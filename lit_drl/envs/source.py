"""How to build a user's env."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, Self, runtime_checkable

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv, VectorEnv
from torchrl.envs import EnvBase, Transform

from lit_drl import checks
from lit_drl.envs import instances, pettingzoo_names, processes, registry
from lit_drl.envs.info_keys import InfoKeys, reductions_of
from lit_drl.envs.layers import core_of, is_pettingzoo
from lit_drl.envs.registry import import_user_module
from lit_drl.envs.roles import Roles
from lit_drl.envs.shared_metadata import make_with_own_metadata
from lit_drl.envs.tensors import conventions, torchrl
from lit_drl.envs.tensors.base import TensorEnv
from lit_drl.envs.tensors.kept import Kept
from lit_drl.errors import ConfigError, LitDRLError, did_you_mean
from lit_drl.extras import missing_extra


@runtime_checkable
class PettingZooEnv(Protocol):
    """Either of its APIs, without importing it."""

    def observation_space(self, agent: Any) -> Any: ...

    def state(self) -> Any: ...


@runtime_checkable
class BatchedSimulator(Protocol):
    """In torch, as those of Isaac Lab, mjlab, ManiSkill and rsl_rl are."""

    def step(self, action: Any, /) -> Any: ...


Env = (
    str
    | Callable[..., gym.Env]
    | Callable[..., VectorEnv]
    | Callable[..., PettingZooEnv]
    | Callable[..., BatchedSimulator]
    | gym.Env
    | VectorEnv
    | PettingZooEnv
    | BatchedSimulator
)
Wrapper = str | dict[str, Any] | Callable[[gym.Env], gym.Env]


@dataclass(frozen=True)
class EnvSource:
    env: Env
    kwargs: dict[str, Any] = field(default_factory=dict)
    wrappers: Sequence[Wrapper] = ()
    subprocesses: bool = False
    info_keys: InfoKeys = ()
    alone: bool = False  # an instance is never copied
    roles: Roles = field(default_factory=Roles)
    max_set_size: int | None = None
    prefers_arrays: bool = False  # a Gymnasium vector env is read as one, even if it gives tensors
    kept: Kept = field(default_factory=Kept, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not self.kept.is_for(recipe := (self.env, self.kwargs, self.wrappers)):
            vars(self)["kept"] = Kept(recipe)
        if not (isinstance(self.env, str) or self.is_instance or callable(self.env)):
            raise ConfigError(
                "env must be an id, a Gymnasium env or vector env, or a callable that returns "
                "one. So will one of PettingZoo or TorchRL, or a batched simulator in torch, but "
                f"not {self.env!r}.{_porting_hint(self.env)}"
            )
        if not isinstance(self.kwargs, dict):
            raise ConfigError(f"env_kwargs must hold keys and values, not {self.kwargs!r}.")
        if isinstance(self.wrappers, str | dict) or callable(self.wrappers):
            raise ConfigError(f"wrappers must be a list, as in [{self.wrappers!r}].")
        reductions_of(self.info_keys)
        if self.is_instance and self.kwargs:
            raise ConfigError(
                f"{self.name} is already made, so it takes no env_kwargs. Leave them out, or pass "
                "its id or its class."
            )

    @property
    def is_instance(self) -> bool:
        return _is_env(self.env)

    @property
    def name(self) -> str:
        env: Any = self.env
        if is_pettingzoo(env):
            return getattr(env, "metadata", {}).get("name") or type(env.unwrapped).__name__
        if isinstance(env, EnvBase):
            return torchrl.name_of(env)
        if self.is_instance:
            core = getattr(env, "unwrapped", env)
            return getattr(getattr(env, "spec", None), "id", type(core).__name__)
        if isinstance(getattr(env, "func", None), type):  # a partial of a class
            env = env.func
        name = env if isinstance(env, str) else getattr(env, "__name__", "<lambda>")
        return "env" if name == "<lambda>" else name

    @cached_property
    def why_not_to_copy(self) -> str | None:
        """For an instance, what would be wrong with a copy."""
        if not self.is_instance:
            return None
        env = self._adapted(self.env)
        if isinstance(env, TensorEnv):
            return "it is a batched simulator"
        return instances.why_not_to_copy(env)

    @cached_property
    def vector_size(self) -> int | None:
        """How many envs a VectorEnv holds, or None for any other. A callable is called once."""
        if self.kept.env is None and not self._may_be_batched:
            return self.env.num_envs if isinstance(self.env, VectorEnv) else None
        self.close(self.make())
        return vars(self)["vector_size"]

    def tensor_env(self, is_expected: bool = False) -> TensorEnv | None:
        """The batched simulator, if it is one. An id is made only if that `is_expected`."""
        if self.kept.env is None and (is_expected or self._may_be_batched):
            self.close(self.make())
        return self.kept.env

    @property
    def _may_be_batched(self) -> bool:
        """Only making it would tell, and it has not been made."""
        if "vector_size" in vars(self):
            return False
        if self.is_instance:
            return conventions.looks_batched(self.env) or torchrl.may_be_batched(self.env)
        return not isinstance(self.env, str) or registry.find_callable(self.env) is not None

    def registration(self) -> EnvSpec | None:
        """The registry's entry for an id, after importing the module that the id names."""
        if not isinstance(self.env, str) or _maker_named(self.env):
            return None
        return registry.find(self.env)

    def make(self, **extra_kwargs: Any) -> Any:
        """A wrapped env or vector env, to be passed to `close` afterwards."""
        env = self.kept.env or self._make(self.kwargs | extra_kwargs)
        if isinstance(env, TensorEnv) and self.kept.env is None:
            self.kept.keep(env, is_ours=not self.is_instance)
        is_vector = isinstance(env, VectorEnv | TensorEnv)
        vars(self)["vector_size"] = env.num_envs if is_vector else None
        return env

    def _make(self, kwargs: dict[str, Any]) -> Any:
        spec = self.registration()
        env: Any
        try:
            if spec is not None:
                env = gym.make(spec, **{"disable_env_checker": True} | kwargs)
            elif self.is_instance:
                env = self._instance()
            else:
                maker = _maker_named(self.env) if isinstance(self.env, str) else self.env
                assert callable(maker)
                env = make_with_own_metadata(maker, **kwargs)
            if not _is_env(env):
                raise ConfigError(
                    f"{self.name} must return a Gymnasium env, not {type(env)}.{_porting_hint(env)}"
                )
            for wrapper in self.wrappers:
                env = _wrap(env, wrapper)
            return self._adapted(env)
        except LitDRLError:
            raise
        except Exception as error:
            raise ConfigError(self._explain(error, spec)) from error

    def close(self, env: Any) -> None:
        """Never closes the user's own instance, nor a batched simulator, which is kept."""
        is_given = self.is_instance and core_of(env) is core_of(self.env)
        if is_given or isinstance(env, TensorEnv) or instances.is_in_use(env):
            return
        if isinstance(core := env.unwrapped, AsyncVectorEnv):
            # Gymnasium raises AttributeError for a worker that it has shut down.
            with processes.closing_deadline(core.processes), suppress(AttributeError):
                env.close()
            core.closed = True
        else:
            env.close()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # a copy of a module must not copy an instance

    def __getstate__(self) -> dict[str, Any]:
        if self.why_not_to_copy:
            raise ConfigError(
                f"{self.name} cannot be pickled for another process: {self.why_not_to_copy}. "
                "Pass a callable that makes the env."
            )
        return vars(self)

    def _instance(self) -> Any:
        is_free_vector = isinstance(self.env, VectorEnv) and not instances.is_in_use(self.env)
        if self.alone or is_free_vector or self.why_not_to_copy:
            return self.env
        return instances.independent_copy(self.env)

    def _adapted(self, env: Any) -> Any:
        """As one of Gymnasium's, one of PettingZoo's or a TensorEnv."""
        if isinstance(env, EnvBase):
            return torchrl.adapted(env)
        if self.prefers_arrays and isinstance(env, VectorEnv):
            return env
        return conventions.as_tensor_env(env) or env

    def _explain(self, error: Exception, spec: EnvSpec | None) -> str:
        if spec and isinstance(error, gym.error.DependencyNotInstalled | ImportError):
            for extra in ("box2d", "mujoco"):
                if f"gymnasium.envs.{extra}" in str(spec.entry_point):
                    return str(missing_extra(self.name, extra))
        return f"Making {self.name} raised {type(error).__name__}: {error}"


def _maker_named(name: str) -> Callable[..., Any] | None:
    return pettingzoo_names.find(name) or registry.find_callable(name)


def _is_env(env: Any) -> bool:
    is_known = isinstance(env, gym.Env | VectorEnv | EnvBase) or is_pettingzoo(env)
    return is_known or conventions.looks_batched(env)


def _porting_hint(env: Any) -> str:
    if hasattr(env, "step_wait"):
        return " For a VecEnv of Stable-Baselines3, pass one of the callables that it was given."
    if hasattr(env, "step") and hasattr(env, "reset"):
        return " Write `import gymnasium as gym`, and make its class a subclass of `gym.Env`."
    return ""


def _wrap(env: Any, wrapper: Wrapper) -> Any:
    if isinstance(wrapper, Transform):
        return torchrl.with_transform(env, wrapper)
    if callable(wrapper):
        return wrapper(env)
    if not isinstance(wrapper, str | dict):
        raise ConfigError(f"A wrapper must be a name, a class_path or a callable, not {wrapper!r}.")
    entry: dict[str, Any] = {"class_path": wrapper} if isinstance(wrapper, str) else wrapper
    checks.known_keys("A wrapper", entry, ("class_path", "init_args"))
    module_name, _, name = str(entry.get("class_path", "")).replace(":", ".").rpartition(".")
    default_module = (
        "gymnasium.wrappers.vector" if isinstance(env, VectorEnv) else "gymnasium.wrappers"
    )
    if is_pettingzoo(env):
        default_module = "pettingzoo.utils.wrappers"
    if isinstance(env, EnvBase):
        default_module = "torchrl.envs"
    module = import_user_module(module_name or default_module)
    if not hasattr(module, name):
        hint = did_you_mean(name, dir(module))
        raise ConfigError(f"There is no wrapper {name!r} in {module.__name__}.{hint}")
    arguments = dict(entry.get("init_args") or {})
    if module.__name__.startswith("gymnasium.") and isinstance(arguments.get("shape"), list):
        arguments["shape"] = tuple(arguments["shape"])  # which a config has no way to write
    wrap = getattr(module, name)
    if isinstance(wrap, type) and issubclass(wrap, Transform):
        return torchrl.with_transform(env, wrap(**arguments))
    return wrap(env, **arguments)
