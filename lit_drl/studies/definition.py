"""A study file, read and checked."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from lit_drl import checks
from lit_drl.config.recipes import (
    ROOT,
    Config,
    load_recipe,
    read_versioned,
    study_names,
    with_override,
)
from lit_drl.errors import ConfigError, did_you_mean

_KEYS = (
    "name",
    "description",
    "recipe",
    "seeds",
    "overrides",
    "variants",
    "baselines",
    "threshold",
)
_SET_BY_THE_STUDY = ("name", "experiment", "folder", "root", "tracking_uri")


@dataclass(frozen=True)
class Variant:
    name: str
    config: Config

    @property
    def fingerprint(self) -> str:
        """Changes with the variant's name or settings, so that a changed variant runs again."""
        text = json.dumps([self.name, self.config], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Baseline:
    name: str
    policy: str  # "random", or module:function
    variant: Variant  # in whose env it plays

    @property
    def fingerprint(self) -> str:
        return Variant(self.name, {"policy": self.policy, "in": self.variant.config}).fingerprint


@dataclass(frozen=True)
class Study:
    name: str
    seeds: list[int]
    variants: list[Variant]
    threshold: float | None
    baselines: list[Baseline] = field(default_factory=list)

    @classmethod
    def read(cls, name_or_path: str | Path) -> "Study":
        path = _find(str(name_or_path))
        content = read_versioned(path)
        checks.known_keys(f"The study {path}", content, _KEYS)
        seeds, variants = read_seeds(content, "seeds", [0, 1, 2], path), content.get("variants")
        if not isinstance(variants, dict) or not variants:
            raise ConfigError(f"{path}: variants must name at least one, as in `DQN: {{}}`.")
        threshold, baselines = content.get("threshold"), content.get("baselines") or {}
        if not isinstance(baselines, dict):
            raise ConfigError(f"{path}: baselines must name each one, as in `Random: random`.")
        by_name = {name: _variant(name, own, content, path) for name, own in variants.items()}
        return cls(
            str(content.get("name") or path.stem),
            seeds,
            list(by_name.values()),
            None if threshold is None else checks.number("threshold", threshold),
            [_baseline(name, entry, by_name, path) for name, entry in baselines.items()],
        )

    def narrowed(self, names: Sequence[str]) -> "Study":
        wanted = [names] if isinstance(names, str) else names
        known = [variant.name for variant in self.variants]
        for name in wanted:
            if name not in known:
                hint = did_you_mean(name, known) or f" It has {', '.join(map(repr, known))}."
                raise ConfigError(f"The study {self.name!r} has no variant {name!r}.{hint}")
        return replace(
            self,
            variants=[each for each in self.variants if each.name in wanted],
            baselines=[each for each in self.baselines if each.variant.name in wanted],
        )


def read_seeds(content: Config, key: str, default: list[int], origin: object) -> list[int]:
    seeds = content.get(key, default)
    if not isinstance(seeds, list) or not seeds:
        raise ConfigError(f"{origin}: {key} must be a list, such as {default}.")
    seeds = [checks.count(f"Each of {key}", seed, 0) for seed in seeds]
    if len(set(seeds)) < len(seeds):
        raise ConfigError(f"{origin}: a seed is repeated, which would count one run twice.")
    return seeds


def refuse_reserved(key: Any) -> None:
    reserved = ("seed", "model.seed", "model.init_args.seed", "ckpt_path")
    if key in (*reserved, *(f"run.{setting}" for setting in _SET_BY_THE_STUDY)):
        raise ConfigError(f"the study sets {key} itself. Leave it out.")


def _find(name: str) -> Path:
    for path in (Path(name), ROOT / "studies" / f"{name.removeprefix('studies/')}.yaml"):
        if path.is_file():
            return path
    hint = did_you_mean(name, study_names()) or " `lit-drl recipes` lists the bundled ones."
    raise ConfigError(f"There is no study or file {name!r}.{hint}")


def _baseline(name: Any, entry: Any, variants: dict[str, Variant], path: Path) -> Baseline:
    if not isinstance(name, str):
        raise ConfigError(f"{path}: YAML does not read the name {name!r} as text. Quote it.")
    if name in variants:
        raise ConfigError(f"{path}: {name!r} is both a variant and a baseline. Rename one.")
    entry = entry if isinstance(entry, dict) else {"policy": entry}
    checks.known_keys(f"Baseline {name!r}", entry, ("policy", "variant"))
    if not isinstance(entry.get("policy"), str):
        raise ConfigError(f"Baseline {name!r} needs a policy: random, or module:function.")
    variant = entry.get("variant", next(iter(variants)))
    checks.choice(f"The variant of baseline {name!r}", variant, variants)
    return Baseline(name, entry["policy"], variants[variant])


def _variant(name: Any, changes: Any, study: Config, path: Path) -> Variant:
    if not isinstance(name, str):
        raise ConfigError(f"{path}: YAML does not read the name {name!r} as text. Quote it.")
    try:
        shared, own = study.get("overrides") or {}, changes or {}
        if not isinstance(shared, dict) or not isinstance(own, dict):
            raise ConfigError("settings must be keys and values, as in {model.lr: 1e-3}.")
        recipe = own.get("recipe", study.get("recipe"))
        config = load_recipe(str(recipe), path.parent) if recipe else {}
        for key, value in [*shared.items(), *own.items()]:
            refuse_reserved(key)
            if key != "recipe":
                config = with_override(config, str(key), value)
    except ConfigError as error:
        raise ConfigError(f"Variant {name!r}: {error}") from None
    return Variant(name, config)
