"""Opens a dataset from what an argument, a config or the command line names."""

import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from lit_drl import checks
from lit_drl.config.yaml_text import parse_yaml, read_yaml
from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.datasets.minari_format import find_data_folder
from lit_drl.errors import ConfigError

_YAML = (".yaml", ".yml", ".json")
_TABLES = (".csv", ".tsv", ".txt", ".parquet", ".pq", ".gz", ".xlsx")


def open_dataset(value: Any) -> OfflineDataset:
    """From a dataset, a folder, a Minari id, the arguments of `from_table`, or a file of those."""
    if isinstance(value, OfflineDataset):
        return value
    if isinstance(value, Mapping):
        return _from_arguments(dict(value), "The dataset", Path())
    if hasattr(value, "iterate_episodes"):
        return OfflineDataset.from_minari(value)
    if not isinstance(value, str | os.PathLike):
        raise ConfigError(
            "A dataset must be an OfflineDataset, a folder, a Minari id, or a dict that names a "
            f"table and its columns, not a {type(value).__name__}. See OfflineDataset.from_table "
            "and from_arrays."
        )
    if str(value).lstrip().startswith("{"):
        return open_dataset(parse_yaml(str(value), "The dataset"))
    path = Path(value).expanduser()
    if path.suffix.lower() in _YAML:
        return _from_arguments(read_yaml(path), str(path), path.parent)
    if path.is_file() or (path.suffix.lower() in _TABLES and not path.exists()):
        return OfflineDataset.from_table(value)  # which lists its columns
    return OfflineDataset.from_minari(value)


def looks_like_dataset(text: str) -> bool:
    """As opposed to an env's id."""
    path = Path(text).expanduser()
    if text.lstrip().startswith("{") or path.suffix.lower() in (*_YAML, *_TABLES):
        return True
    is_path = os.path.exists(path) or text.startswith((".", "/", "~"))
    is_env = ":" in text or text in gym.registry
    return find_data_folder(text) is not None or (is_path and not is_env)


def _from_arguments(arguments: Any, name: str, folder: Path) -> OfflineDataset:
    """A relative path starts from `folder`."""
    if not isinstance(arguments, dict) or not {"table", "minari"} & arguments.keys():
        raise ConfigError(
            f"{name} must name a table and its columns, as in "
            "{table: log.csv, observation: [x, y], action: u, reward: r, episode: run}."
        )
    kind = "table" if "table" in arguments else "minari"
    read: Callable[..., OfflineDataset] = getattr(OfflineDataset, f"from_{kind}")
    source = arguments.pop(kind)
    checks.known_keys(name, arguments, list(inspect.signature(read).parameters)[1:])
    if isinstance(source, str):
        beside = folder / Path(source).expanduser()
        source = beside if kind == "table" or beside.exists() else source
    return read(source, **arguments)
