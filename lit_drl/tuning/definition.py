"""A search file, read and checked."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna

from lit_drl import checks
from lit_drl.config.recipes import (
    ROOT,
    Config,
    find_recipe,
    load_recipe,
    read_versioned,
    with_override,
)
from lit_drl.errors import ConfigError
from lit_drl.studies.definition import Variant, read_seeds, refuse_reserved
from lit_drl.studies.dry_run import built
from lit_drl.tuning.space import Space

DEFAULT_TRIALS = 30
NO_VALIDATION = "A trial is scored by its validations, so eval_episodes cannot be 0."
_KEYS = (
    *("name", "description", "recipe", "overrides", "search", "trials", "time"),
    *("seeds", "validations", "prune", "finalists", "final_seeds"),
)
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class Search:
    name: str
    recipe: Path
    baseline: Variant  # the recipe, with the overrides
    budget: int
    space: Space
    trials: int | None
    seconds: float | None
    seeds: list[int]
    validations: int
    prunes: bool
    finalists: int
    final_seeds: list[int]

    @classmethod
    def read(cls, file: str | Path | None, recipe: str | None, limits: Config) -> "Search":
        """`limits` are trials and time. If either is given, they replace both of the file's."""
        path = Path(file or "search.yaml")
        if file is not None and not path.is_file():
            raise ConfigError(
                f"There is no search file {path}. For a recipe, write --config {path}."
            )
        content = {} if file is None else read_versioned(path)
        checks.known_keys(f"The search {path}", content, _KEYS)
        if not (recipe or content.get("recipe")):
            raise ConfigError("Nothing to tune. Give --config RECIPE, or a file with a `recipe:`.")
        found = find_recipe(recipe) if recipe else find_recipe(str(content["recipe"]), path.parent)
        baseline = Variant("the recipe", _overridden(found, content.get("overrides") or {}))
        model = built(baseline)
        if not model.eval_episodes:
            raise ConfigError(NO_VALIDATION)
        entries = content["search"] if "search" in content else _bundled_entries(model, baseline)
        if not isinstance(entries, dict) or not entries:
            raise ConfigError(
                f"{path}: search must name settings, as in `model.gamma: [0.9, 0.99]`."
            )
        limits = limits if any(value is not None for value in limits.values()) else content
        seconds, trials = _seconds(limits.get("time")), limits.get("trials")
        seeds = read_seeds(content, "seeds", [100, 101], path)
        fresh = read_seeds(content, "final_seeds", [max(seeds) + n for n in range(1, 6)], path)
        if set(seeds) & set(fresh):
            raise ConfigError(f"{path}: final_seeds must be fresh, but some are also in seeds.")
        return cls(
            str(content.get("name") or (path.stem if file else f"tune {_short_name(found)}")),
            found,
            baseline,
            model.total_timesteps,
            Space.of(entries, baseline.config, model),
            None
            if trials is None and seconds
            else checks.count("trials", checks.default(trials, DEFAULT_TRIALS)),
            seconds,
            seeds,
            checks.count("validations", content.get("validations", 3)),
            checks.flag("prune", content.get("prune", True)),
            checks.count("finalists", content.get("finalists", 3)),
            fresh,
        )

    @property
    def fingerprint(self) -> str:
        """Changes whenever new scores could not be compared with those of earlier trials."""
        described = map(
            optuna.distributions.distribution_to_json, self.space.distributions.values()
        )
        facts = [list(self.space.distributions), list(described), self.seeds, self.validations]
        return Variant(self.name, {"config": self.space.base, "facts": facts}).fingerprint


def bundled_name(recipe: Path) -> str | None:
    path, root = recipe.resolve(), ROOT.resolve()
    return path.relative_to(root).with_suffix("").as_posix() if path.is_relative_to(root) else None


def _short_name(recipe: Path) -> str:
    return bundled_name(recipe) or recipe.stem


def _overridden(recipe: Path, overrides: Any) -> Config:
    if not isinstance(overrides, dict):
        raise ConfigError("overrides must be keys and values, as in {model.total_timesteps: 50k}.")
    config = load_recipe(str(recipe))
    arguments = config.get("model", {}).get("init_args", {})
    arguments.pop("eval_from_return", None)  # a trial without validations could not be judged
    for key, value in overrides.items():
        refuse_reserved(key)
        config = with_override(config, str(key), value)
    return config


def _bundled_entries(model: Any, baseline: Variant) -> dict[str, Any]:
    """The bundled space of the module's class, or of the nearest base that has one."""
    files = (ROOT / "searches" / f"{cls.__name__.lower()}.yaml" for cls in type(model).__mro__)
    path = next(filter(Path.exists, files), None)
    if path is None:
        raise ConfigError(f"No space is bundled for {type(model).__name__}. Write a search file.")
    own, entries = baseline.config["model"]["init_args"], {}
    for key, entry in read_versioned(path)["search"].items():
        if isinstance(own.get(key.removeprefix("model.")), dict):  # a schedule keeps its shape
            key += ".start"
        entries[key] = entry
    if getattr(model, "advantage", None) == "n_step":
        entries.pop("model.gae_lambda", None)
    if getattr(model, "target_update_interval", 1) is None:
        entries = {key: entry for key, entry in entries.items() if ".target_" not in key}
    return entries


def _seconds(time: Any) -> float | None:
    if time is None:
        return None
    match = re.fullmatch(r"(\d+\.?\d*) ?([smhd]?)", str(time))
    if not match or not float(match[1]):
        raise ConfigError(f"time must be like 90s, 30m, 2h or 1d, not {time!r}.")
    return float(match[1]) * _SECONDS[match[2]]
