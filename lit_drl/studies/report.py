"""What a study's report says."""

import csv
import math
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from lit_drl import checks
from lit_drl.studies import plots
from lit_drl.studies.document import Document
from lit_drl.studies.records import Records
from lit_drl.studies.results import DIAGNOSTICS, Curve, RunResult, VariantResult, read_results
from lit_drl.studies.statistics import (
    ENOUGH_SEEDS,
    bootstrap_interval,
    interquartile_mean,
    probability_of_beating,
)

MOST_DRAWN = 25
_COLUMNS = {
    "variant": "Variant",
    "seeds": "Seeds",
    "iqm": "Final return",
    "iqm_low": "95% from",
    "iqm_high": "to",
    "seeds_at_threshold": "Seeds at threshold",
    "timesteps_to_threshold": "Timesteps to it",
    "seconds_to_threshold": "Seconds to it",
    "first_episode_at_threshold": "First episode at it",
    "mean_training_return": "Mean of all episodes",
    "timesteps_per_second": "Timesteps a second",
    "parameters": "Parameters",
}


def write_report(records: Records, folder: Path) -> dict[str, str]:
    """Write the report's files, and return the reason for each run that is missing."""
    plan = records.plan()
    variants, failures = read_results(records, plan)
    document = Document(plan.name, folder)
    total = len(plan.seeds) * (len(plan.variants) + len(plan.baselines))
    seeds = ", ".join(map(str, plan.seeds))
    document.paragraph(f"{total - len(failures)} of {total} runs finished. Seeds: {seeds}.")
    if failures:
        document.table(["Runs", "Why they are missing"], by_reason(failures), prose=True)
    by_env: dict[str, list[VariantResult]] = {}
    for variant in variants:  # returns from different envs cannot be compared
        by_env.setdefault(variant.runs[0].params.get("env", "env"), []).append(variant)
    summaries: list[dict[str, Any]] = []
    for env, group in by_env.items():
        spec = gym.registry.get(env)
        threshold = checks.default(plan.threshold, spec.reward_threshold if spec else None)
        group.sort(key=lambda variant: -interquartile_mean(variant.scores))
        rows = [summary_row(variant, threshold) for variant in group]
        summaries += [{"env": env} | row for row in rows]
        document.heading(env, 2)
        describe(document, group, rows, threshold)
    document.save()
    write_csv(folder / "summary.csv", ["env", *_COLUMNS], summaries)
    runs = [
        {"variant": variant.label, "seed": run.seed, "final_return": run.score}
        | {"timesteps_per_second": None if variant.is_baseline else run.speed}
        for variant in variants
        for run in variant.runs
    ]
    runs_header = ["variant", "seed", "final_return", "timesteps_per_second"]
    write_csv(folder / "runs.csv", runs_header, runs)
    return failures


def by_reason(failures: dict[str, str]) -> list[list[str]]:
    runs: dict[str, list[str]] = {}
    for run, reason in failures.items():
        runs.setdefault(reason, []).append(run)
    return [["; ".join(names), reason] for reason, names in runs.items()]


def summary_row(variant: VariantResult, threshold: float | None) -> dict[str, Any]:
    runs, scores = variant.runs, variant.scores
    low, high = bootstrap_interval(scores) if len(runs) > 1 else (None, None)
    overall = [run.latest["train/overall_return"] for run in runs if "train/return" in run.latest]
    row = dict.fromkeys(_COLUMNS) | {
        "variant": variant.label,
        "seeds": len(runs),
        "iqm": float(interquartile_mean(scores)),
        "iqm_low": low,
        "iqm_high": high,
    }
    if variant.is_baseline:
        return row
    row |= {
        "mean_training_return": float(np.mean(overall)) if overall else None,
        "timesteps_per_second": float(np.median([run.speed for run in runs])),
        "parameters": int(runs[0].params["parameters"]),
    }
    if threshold is None:
        return row
    times = [run.timesteps_to(threshold) for run in runs]
    seconds = [
        t if t == math.inf else run.seconds_at(t) for run, t in zip(runs, times, strict=True)
    ]
    episodes = [run.first_episode_to(threshold) for run in runs]
    return row | {
        "seeds_at_threshold": sum(map(math.isfinite, times)),
        "timesteps_to_threshold": float(np.median(times)),
        "seconds_to_threshold": float(np.median(seconds)),
        "first_episode_at_threshold": float(np.median(episodes)),
    }


def describe(
    document: Document,
    variants: list[VariantResult],
    rows: list[dict[str, Any]],
    threshold: float | None,
) -> None:
    if (fewest := min(len(variant.runs) for variant in variants)) < ENOUGH_SEEDS:
        document.paragraph(
            f"Too few seeds to tell: a variant here has {fewest}. With fewer than {ENOUGH_SEEDS}, "
            "the intervals are too narrow and a ranking may be chance."
        )
    shown = [key for key in _COLUMNS if any(row[key] is not None for row in rows)]
    units = {run.unit for variant in variants if not variant.is_baseline for run in variant.runs}
    unit = " or ".join(sorted(units)).capitalize()
    document.table(
        [_COLUMNS[key].replace("Timesteps", unit) for key in shown],
        [[_cell(row[k]) for k in shown] for row in rows],
    )
    document.paragraph(
        "Final return: the interquartile mean over seeds of the last validation (without "
        "validation, of training's last tenth), with a bootstrap interval. Times and speeds are "
        "medians over seeds, and count training alone."
        + ("" if threshold is None else f" The threshold is a return of {threshold:g}.")
    )
    baselines = [variant for variant in variants if variant.is_baseline]
    learners = [variant for variant in variants if not variant.is_baseline]
    if len(learners) > MOST_DRAWN:  # what follows grows with the square of their number
        learners = learners[:MOST_DRAWN]
        drawn = {variant.name for variant in learners + baselines}
        variants = [variant for variant in variants if variant.name in drawn]
        document.paragraph(f"From here on, only the best {MOST_DRAWN} variants are shown.")
    document.figure(plots.scores(variants), "Final returns")
    if not learners:
        return

    document.heading("Learning curves", 3)
    document.paragraph(
        "Lines are interquartile means. Bands span all seeds."
        + " Baselines are dashed or dotted." * bool(baselines)
    )
    trained = all("train/return" in run.curves for variant in learners for run in variant.runs)
    y_label = "Training return" if trained else "Return"
    for x_label in (unit, "Seconds of training"):
        get = partial(_returns, trained=trained, by_clock=x_label != unit)
        figure = plots.curves(learners, get, x_label, y_label, baselines=baselines)
        document.figure(figure, f"Return against {x_label.lower()}")

    if len(variants) > 1:
        document.heading("The chance, in percent, that a row's run beats a column's", 3)
        numbers = [str(number) for number in range(1, len(variants) + 1)]
        chances = [
            [f"{number}. {first.label}"]
            + [
                ""
                if first is second
                else f"{100 * probability_of_beating(first.scores, second.scores):.0f}"
                for second in variants
            ]
            for number, first in zip(numbers, variants, strict=True)
        ]
        document.table(["Variant", *numbers], chances)

    document.heading("Diagnostics", 3)
    for key, label in DIAGNOSTICS.items():
        if having := [v for v in learners if all(key in run.curves for run in v.runs)]:
            figure = plots.curves(having, partial(_metric, key), unit, label, same_scale=False)
            document.figure(figure, label)


def _returns(run: RunResult, trained: bool, by_clock: bool) -> Curve:
    timesteps, returns = run.curves["train/return" if trained else run.score_metric]
    return run.seconds_at(timesteps) if by_clock else timesteps, returns


def _metric(key: str, run: RunResult) -> Curve:
    return run.curves[key]


def _cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if value == math.inf:
        return "never"
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 1000 else f"{value:.4g}"


def write_csv(path: Path, header: list[str], rows: list[dict[str, Any]]) -> None:
    def escaped(value: Any) -> Any:
        # A spreadsheet would run such a name as a formula.
        is_formula = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
        return f"'{value}" if is_formula else value

    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [header, *([escaped(row[key]) for key in header] for row in rows)]
        )
