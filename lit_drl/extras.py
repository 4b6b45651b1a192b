"""Packages that come with an extra."""

from importlib import import_module
from types import ModuleType

from lit_drl.errors import ConfigError


def missing_extra(what: str, extra: str) -> ConfigError:
    return ConfigError(
        f"{what} needs the {extra} extra. Install it from a checkout of lit-drl with: "
        f"pip install '.[{extra}]'"
    )


def import_extra(module: str, what: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise missing_extra(what, extra) from None
