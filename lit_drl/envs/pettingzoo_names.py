"""Recognising PettingZoo's envs, and finding one by name. A single agent never imports it."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from lit_drl.envs import registry
from lit_drl.errors import ConfigError, did_you_mean
from lit_drl.extras import import_extra

_NAMESPACES = ("atari/", "butterfly/", "classic/", "mpe/", "sisl/")


def find(name: str) -> Callable[..., Any] | None:
    """What makes the env of an id or "module:id". None if it is not PettingZoo's.

    An id that is registered for both APIs gives the parallel env.
    """
    module_name, _, env_id = name.rpartition(":")
    if module_name:
        registry.import_user_module(module_name)
    is_theirs = env_id.startswith(_NAMESPACES)
    if registry.has(env_id):
        return None
    if is_theirs:
        import_extra("mpe2" if env_id.startswith("mpe/") else "pettingzoo", name, "pettingzoo")
    if (library := sys.modules.get("pettingzoo")) is None:
        return None
    for api, known in (("parallel", library.parallel_registry), ("aec", library.aec_registry)):
        if env_id in known:
            return partial(library.make, api, env_id)
    if is_theirs:
        hint = did_you_mean(env_id, library.aec_registry)
        raise ConfigError(f"PettingZoo has no env {env_id!r}.{hint}")
    return None
