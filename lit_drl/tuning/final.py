"""A whole search: the trials, the finalists on fresh seeds, the report and best.yaml."""

import os
import warnings
from pathlib import Path

import yaml

from lit_drl.config.recipes import CONFIG_VERSION, Config, load_recipe
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.studies.definition import Study
from lit_drl.studies.dry_run import built
from lit_drl.studies.records import Plan, Records
from lit_drl.studies.results import read_results
from lit_drl.studies.run_locations import RunLocations
from lit_drl.studies.runner import run_what_is_missing
from lit_drl.studies.scheduler import scheduler_for
from lit_drl.studies.statistics import interquartile_mean
from lit_drl.tracking import store
from lit_drl.tuning.definition import Search, bundled_name
from lit_drl.tuning.report import verdict, write_report
from lit_drl.tuning.space_checks import require_usable_values
from lit_drl.tuning.trials import Trials, has_begun


def search_and_confirm(
    search: Search, locations: RunLocations, storage: str | None
) -> tuple[Path, str, Path, str]:
    """Returns best.yaml, the verdict, the report and the link to MLflow."""
    folder = locations.local
    storage = storage or f"sqlite:///{folder.resolve() / 'search.db'}"
    try:
        require_usable_values(search.space)
    except ConfigError as error:
        if not has_begun(search, storage):
            raise
        # A corrected space would be a new search, without these trials.
        warnings.warn(f"{error} This search has begun, so it goes on.", stacklevel=3)
    records = Records(store.open_store(locations.uri), search.name, create=True)
    locations.make()
    with scheduler_for(locations, records, [search.baseline]) as scheduler:
        trials = Trials(search, records, storage)
        trials.run(scheduler)
        finalists = [trials.variant(trial) for trial in trials.best()[: search.finalists]]
        if not finalists:
            records.client.set_terminated(trials.parent, "FAILED")
            errors = (trial.user_attrs.get("error") for trial in trials.study.trials)
            raise TrainingError(f"No trial finished. The first: {next(filter(None, errors), '')}")
        final = Study(search.name, search.final_seeds, [search.baseline, *finalists], None)
        budgets = {variant.name: built(variant).total_timesteps for variant in final.variants}
        run_what_is_missing(final, budgets, scheduler, trials.parent)
    ranked, missing = read_results(records, Plan.of(final))
    if not ranked:
        raise TrainingError(f"No run on the fresh seeds finished: {next(iter(missing.values()))}")
    # A finalist that failed on a seed must not win on the others. The recipe wins a tie.
    ranked.sort(key=lambda each: (-len(each.runs), -interquartile_mean(each.scores)))
    winner = next(variant for variant in final.variants if variant.name == ranked[0].name)
    sentence, best = verdict(ranked, search.baseline.name), folder / "best.yaml"
    _write_best(best, search.recipe, winner.config, sentence)
    write_report(trials, ranked, missing, folder / "report")
    records.client.log_artifacts(trials.parent, str(folder / "report"))
    records.client.log_artifact(trials.parent, str(best))
    records.client.set_terminated(trials.parent)
    return best, sentence, folder / "report" / "report.html", records.link


def _write_best(path: Path, recipe: Path, config: Config, description: str) -> None:
    parent = bundled_name(recipe) or os.path.relpath(recipe.resolve(), path.resolve().parent)
    head = {"version": CONFIG_VERSION, "description": description, "extends": parent}
    changes = _changes(load_recipe(str(recipe)), config)
    path.write_text(yaml.safe_dump(head | changes, sort_keys=False), encoding="utf-8")


def _changes(old: Config, new: Config) -> Config:
    """Sections merge key by key, and an argument is replaced whole."""
    changes = {key: value for key, value in new.items() if key not in old or old[key] != value}
    for key in changes.keys() & old.keys() & {"model", "init_args", "trainer", "run"}:
        changes[key] = _changes(old[key] or {}, new[key])
    return changes
