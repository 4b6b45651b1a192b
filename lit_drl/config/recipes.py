"""Configs by bundled name or by path, each merged over those that it extends."""

import copy
from pathlib import Path
from typing import Any

from lit_drl.config.yaml_text import read_yaml
from lit_drl.errors import ConfigError, did_you_mean, refuse_newer_format

Config = dict[str, Any]
CONFIG, CONFIG_VERSION = "config.yaml", 1
MOST_FILES = 32
MERGED_ARGUMENTS = ("env_kwargs", "eval_env_kwargs")

_NO_RECIPES = ("studies", "searches")
_PACKAGE = Path(__file__).parent.parent
# A wheel holds them inside the package, and a checkout beside it.
_IN_WHEEL = _PACKAGE / "bundled_recipes"
ROOT = _IN_WHEEL if _IN_WHEEL.is_dir() else _PACKAGE.parent / "recipes"


def recipe_names() -> list[str]:
    """A file whose name starts with an underscore holds shared settings, and is no recipe."""
    paths = [path for path in ROOT.glob("*/[!_]*.yaml") if path.parent.name not in _NO_RECIPES]
    return sorted(f"{path.parent.name}/{path.stem}" for path in paths)


def study_names() -> list[str]:
    return sorted(path.stem for path in ROOT.glob("studies/*.yaml"))


def find_recipe(name: str, beside: Path = Path()) -> Path:
    """A file of the user's comes before a bundled recipe of the same name."""
    for folder in (beside, ROOT):
        for suffix in ("", ".yaml"):
            path = folder / Path(name + suffix).expanduser()
            if path.exists() and not path.is_dir():
                return path
    for path in (beside / Path(name).expanduser() / CONFIG, ROOT / f"{name.lower()}.yaml"):
        if path.is_file():  # a run's folder, or a bundled name written with capitals
            return path
    hint = did_you_mean(name, recipe_names()) or " `lit-drl recipes` lists the bundled ones."
    raise ConfigError(f"There is no recipe or file {name!r}.{hint}")


def load_recipe(name: str, beside: Path = Path()) -> Config:
    return _load(find_recipe(name, beside), opened=[], ancestors=())


def read_versioned(path: Path) -> Config:
    content = read_yaml(path)
    if not isinstance(content, dict) or not all(isinstance(key, str) for key in content):
        raise ConfigError(f"{path} must hold keys and values, such as `model:`.")
    version = content.pop("version", CONFIG_VERSION)
    if not isinstance(version, int):
        raise ConfigError(f"The version of {path} must be a whole number, not {version!r}.")
    refuse_newer_format(path, version, CONFIG_VERSION)
    return content


def _load(path: Path, opened: list[Path], ancestors: tuple[Path, ...]) -> Config:
    opened.append(path)
    if path.resolve() in ancestors or len(opened) > MOST_FILES:
        raise ConfigError(f"{path} extends itself, or more than {MOST_FILES} files in all.")
    own = read_versioned(path)
    own.pop("description", None)
    parents = own.pop("extends", None) or []
    config: Config = {}
    for parent in parents if isinstance(parents, list) else [parents]:
        found = find_recipe(str(parent), path.parent)
        config = merged(config, _load(found, opened, (*ancestors, path.resolve())))
    return merged(config, own)


def merged(base: Config, changes: Config) -> Config:
    """Arguments are replaced one by one. A schedule is replaced whole, and env_kwargs merges."""
    result = copy.deepcopy(base)
    if type(changes.get("seed_everything")) is int:  # the seed given last wins
        result.get("model", {}).get("init_args", {}).pop("seed", None)
    for section, values in copy.deepcopy(changes).items():
        if section == "seed":
            # A seed that only repeats seed_everything must not replace the model's own seed.
            if values is None or values != result.get("seed_everything"):
                result = merged(result, {"model": {"seed": values}})
        elif section == "model":
            _merge_model(result.setdefault("model", {"init_args": {}}), values)
        elif "." in section:
            result = with_override(result, section, values)
        elif isinstance(values, dict):
            result[section] = _updated(result.get(section), values)
        elif values is not None or section not in result:
            result[section] = values
    return result


def with_override(config: Config, key: str, value: Any) -> Config:
    """Set one value by a dotted key, such as model.lr or model.env_kwargs.frame_stack."""
    section, *path = key.split(".")
    if not path:
        return merged(config, {section: value})
    if section == "model" and (path == ["class_path"] or path == ["init_args"]):
        return merged(config, {"model": {path[0]: value}})
    if section == "model" and path[0] != "init_args":
        path.insert(0, "init_args")
    if path[1:2] == ["encoder"] and len(path) == 3 and path[2] not in ("class_path", "init_args"):
        path.insert(2, "init_args")
    parent = result = copy.deepcopy(config)
    for step in (section, *path[:-1]):
        inner = parent.get(step)
        if not isinstance(inner, dict):
            is_class = step == "encoder" and isinstance(inner, str)
            parent[step] = {"class_path": inner} if is_class else {}
        parent = parent[step]
    parent[path[-1]] = value
    return result


def _updated(old: Any, new: Config) -> Config:
    return old | new if isinstance(old, dict) else new


def _merge_model(model: Config, changes: Any) -> None:
    if isinstance(changes, str):
        changes = {"class_path": changes}
    if not isinstance(changes, dict) or not isinstance(changes.get("init_args") or {}, dict):
        raise ConfigError(f"model must hold class_path and init_args, not {changes!r}.")
    if "class_path" in changes:
        model["class_path"] = changes.pop("class_path")
    arguments = model.setdefault("init_args", {})
    for name, value in ((changes.pop("init_args", None) or {}) | changes).items():
        merges = name in MERGED_ARGUMENTS and isinstance(value, dict)
        arguments[name] = _updated(arguments.get(name), value) if merges else value
