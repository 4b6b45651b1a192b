"""What a search's report says."""

import json
import warnings
from collections import Counter
from itertools import accumulate
from pathlib import Path
from typing import Any

import optuna
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from optuna.trial import FrozenTrial, TrialState

from lit_drl.studies import report
from lit_drl.studies.document import Document
from lit_drl.studies.results import VariantResult
from lit_drl.studies.statistics import ENOUGH_SEEDS, difference_interval, interquartile_mean
from lit_drl.tuning.trials import Trials, outcome

MOST_LISTED, ENOUGH_FOR_IMPORTANCE = 20, 4
_STATES = {TrialState.COMPLETE: "finished", TrialState.PRUNED: "pruned", TrialState.FAIL: "failed"}


def verdict(ranked: list[VariantResult], baseline: str) -> str:
    """`ranked` has the finalists and the recipe on fresh seeds, best first."""
    best, recipe = ranked[0], next((each for each in ranked if each.name == baseline), None)
    score = float(interquartile_mean(best.scores))
    if recipe is None:
        return f"On fresh seeds {best.name} scores {score:.4g}. The recipe's own runs failed."
    if best is recipe:
        return f"On fresh seeds no finalist beats the recipe's {score:.4g}, so it stays as it was."
    low, high = difference_interval(best.scores, recipe.scores)
    is_clear = low > 0 and min(len(best.runs), len(recipe.runs)) >= ENOUGH_SEEDS
    return (
        f"On fresh seeds {best.name} scores {score:.4g}, and the recipe "
        f"{interquartile_mean(recipe.scores):.4g}. The gain's 95% interval is {low:.4g} to "
        f"{high:.4g}{'' if is_clear else ', and it may be chance'}."
    )


def write_report(
    trials: Trials, ranked: list[VariantResult], missing: dict[str, str], folder: Path
) -> None:
    search, all_trials = trials.search, trials.study.trials
    document = Document(search.name, folder)
    document.paragraph(verdict(ranked, search.baseline.name))
    document.heading("The search", 2)
    counts = Counter(_STATES.get(outcome(trial), "not ended") for trial in all_trials)
    document.paragraph(
        f"{len(all_trials)} trials: {', '.join(f'{n} {state}' for state, n in counts.items())}. A "
        f"score is the mean of the last {search.validations} validations, over the seeds "
        f"{', '.join(map(str, search.seeds))}. The best of many scores is partly luck, which "
        "is why the finalists were run again."
    )
    document.figure(_history(all_trials), "Each trial's score")
    keys = list(search.space.distributions)
    rows = [
        [f"trial {trial.number}", f"{trial.values[0]:.4g}", *_settings(trials, trial).values()]
        for trial in trials.best()[:MOST_LISTED]
    ]
    document.table(["Best trials", "Score", *(key.removeprefix("model.") for key in keys)], rows)
    if failed := {
        f"trial {t.number}": t.user_attrs.get("error", "It was killed while being drawn.")
        for t in all_trials
        if outcome(t) == TrialState.FAIL
    }:
        document.table(["Trials", "Why they failed"], report.by_reason(failed), prose=True)

    document.heading("Which settings mattered", 2)
    if counts["finished"] < ENOUGH_FOR_IMPORTANCE:
        document.paragraph(f"That takes at least {ENOUGH_FOR_IMPORTANCE} finished trials.")
    else:
        document.paragraph(
            "By PED-ANOVA: how far the best trials' values of each setting differ from those of "
            "all finished trials. With a few dozen trials it is a rough guide."
        )
        document.figure(_importance(trials.study), "The importance of each setting")

    document.heading("The finalists and the recipe, on fresh seeds", 2)
    document.paragraph(
        f"Seeds: {', '.join(map(str, search.final_seeds))}. best.yaml is the first row. As the "
        "best of these few, its score is still a little optimistic."
    )
    if missing:
        document.table(["Runs", "Why they are missing"], report.by_reason(missing), prose=True)
    report.describe(document, ranked, [report.summary_row(each, None) for each in ranked], None)
    document.save()
    table = [
        {"trial": t.number, "state": _STATES.get(outcome(t)), "score": _score(t)}
        | dict.fromkeys(keys)
        | _settings(trials, t)
        for t in all_trials
    ]
    report.write_csv(folder / "trials.csv", ["trial", "state", "score", *keys], table)


def _score(trial: FrozenTrial) -> float | None:
    return trial.value if trial.state == TrialState.COMPLETE else None


def _settings(trials: Trials, trial: FrozenTrial) -> dict[str, Any]:
    space = trials.search.space
    if trial.params.keys() != space.distributions.keys():
        return {}
    return {key: json.dumps(value) for key, value in space.settings(trial.params).items()}


def _history(all_trials: list[FrozenTrial]) -> Figure:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    axes = figure.subplots()
    finished = {t.number: t.values[0] for t in all_trials if t.state == TrialState.COMPLETE}
    axes.plot(list(finished), list(finished.values()), "o", label="Finished")
    if pruned := {t.number: t.values[0] for t in all_trials if outcome(t) == TrialState.PRUNED}:
        axes.plot(list(pruned), list(pruned.values()), "x", color="0.5", label="When pruned")
    axes.step(list(finished), list(accumulate(finished.values(), max)), where="post", label="Best")
    axes.set(xlabel="Trial", ylabel="Score")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _importance(study: optuna.Study) -> Figure:
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.PedAnovaImportanceEvaluator()
        shares = optuna.importance.get_param_importances(study, evaluator=evaluator)
    figure = Figure(figsize=(9, 1 + 0.3 * len(shares)), layout="constrained")
    axes = figure.subplots()
    axes.barh([key.replace("$", r"\$") for key in shares], list(shares.values()))
    axes.invert_yaxis()
    axes.set_xlabel("Share of the importance")
    axes.spines[["top", "right"]].set_visible(False)
    return figure
