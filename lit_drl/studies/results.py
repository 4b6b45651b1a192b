"""A study's results, from the tracking store alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lit_drl.studies.records import Plan, Records, run_name

DIAGNOSTICS = {
    "loss/total": "Loss",
    "loss/policy": "Actor's loss",
    "loss/value": "Critic's loss",
    "loss/entropy": "Entropy loss",
    "noise/magnitude": "Mean noise magnitude",
    "replay/median_weight": "Median importance weight",
}
_METRICS = ("train/return", "val/return", "time/seconds", "train/best_return", "train/best_episode")
Curve = tuple[np.ndarray, np.ndarray]


@dataclass
class RunResult:
    seed: int
    params: dict[str, str]
    latest: dict[str, float]
    curves: dict[str, Curve]

    @property
    def score_metric(self) -> str:
        return "val/return" if "val/return" in self.latest else "train/return"

    @property
    def score(self) -> float:
        """The last validation, or without any the training return over the last tenth."""
        if "val/return" in self.latest:
            return float(self.curves["val/return"][1][-1])
        timesteps, returns = self.curves["train/return"]
        return float(returns[timesteps >= 0.9 * timesteps[-1]].mean())

    @property
    def unit(self) -> str:
        """Of the steps that its metrics are logged against."""
        return "updates" if "total_updates" in self.params else "timesteps"

    @property
    def speed(self) -> float:
        timesteps, seconds = self.curves["time/seconds"]
        return float(timesteps[-1] / seconds[-1])

    def seconds_at(self, timesteps: Any) -> Any:
        return np.interp(timesteps, *self.curves["time/seconds"])

    def timesteps_to(self, threshold: float) -> float:
        return _first(*self.curves[self.score_metric], threshold)

    def first_episode_to(self, threshold: float) -> float:
        if "train/best_return" not in self.curves:
            return np.inf
        episodes, best = (self.curves[f"train/best_{name}"][1] for name in ("episode", "return"))
        return _first(episodes, best, threshold)


@dataclass
class VariantResult:
    name: str
    runs: list[RunResult] = field(default_factory=list)
    is_baseline: bool = False

    @property
    def label(self) -> str:
        return f"{self.name} (baseline)" if self.is_baseline else self.name

    @property
    def scores(self) -> np.ndarray:
        return np.array([run.score for run in self.runs])


def read_results(records: Records, plan: Plan) -> tuple[list[VariantResult], dict[str, str]]:
    """The variants and baselines that have a finished run, and why each other run is missing."""
    runs, variants, failures = records.runs(), [], {}
    for name, fingerprint in (plan.variants | plan.baselines).items():
        variant = VariantResult(name, is_baseline=name in plan.baselines)
        for seed in plan.seeds:
            run, label = runs.get((fingerprint, seed)), run_name(name, seed)
            if run is None:
                failures[label] = "Not run."
            elif run.info.status != "FINISHED":
                failed = run.info.status == "FAILED"
                failures[label] = (
                    run.data.tags.get("error", "Failed.") if failed else "Interrupted."
                )
            elif not {"val/return", "train/return"} & run.data.metrics.keys():
                failures[label] = "No episode ended, so it has no score. Set eval_episodes."
            else:
                keys = [key for key in (*_METRICS, *DIAGNOSTICS) if key in run.data.metrics]
                curves = {key: _curve(records.client, run.info.run_id, key) for key in keys}
                variant.runs.append(RunResult(seed, run.data.params, run.data.metrics, curves))
        if variant.runs:
            variants.append(variant)
    return variants, failures


def _curve(client: Any, run_id: str, key: str) -> Curve:
    # A run that was killed logs some steps again when it resumes. The later value is kept.
    history = sorted(client.get_metric_history(run_id, key), key=lambda m: (m.step, m.timestamp))
    points = {metric.step: metric.value for metric in history}
    return np.array(list(points)), np.array(list(points.values()))


def _first(positions: np.ndarray, values: np.ndarray, threshold: float) -> float:
    reached = positions[values >= threshold]
    return float(reached[0]) if len(reached) else np.inf
