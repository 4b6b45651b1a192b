"""Asking Optuna for trials, running them in stages, and telling it their scores."""

import json
import math
import time
from collections.abc import Callable, Iterator
from statistics import fmean
from typing import Any

import optuna
from optuna.trial import FrozenTrial, Trial, TrialState

from lit_drl.errors import ConfigError, refuse_newer_format
from lit_drl.studies.definition import Variant
from lit_drl.studies.pool import Worker
from lit_drl.studies.records import Records, run_name
from lit_drl.studies.scheduler import Job, Scheduler
from lit_drl.tracking import store
from lit_drl.tracking.delivery import allowed
from lit_drl.tuning.definition import Search

FORMAT_VERSION = 1
STAGES = (1 / 3, 2 / 3, 1.0)
# Learning often starts late, so only what trails three quarters of the finished trials is pruned.
KEPT_PERCENT, TRIALS_BEFORE_PRUNING = 75, 5
_STATUSES = {
    TrialState.COMPLETE: "FINISHED",
    TrialState.PRUNED: "KILLED",
    TrialState.FAIL: "FAILED",
}


class Trials:
    """Optuna's store holds all that a resume needs, with the ids of the MLflow runs."""

    def __init__(self, search: Search, records: Records, storage: str) -> None:
        self.search, self.records = search, records
        name = f"{search.name} {search.fingerprint}"
        pruner = optuna.pruners.PercentilePruner(KEPT_PERCENT, TRIALS_BEFORE_PRUNING)
        try:
            self._storage = optuna.storages.RDBStorage(storage)
            self.study = optuna.create_study(
                storage=self._storage,
                pruner=pruner if search.prunes else optuna.pruners.NopPruner(),
                study_name=name,
                direction="maximize",
                load_if_exists=True,
            )
        except Exception as error:
            shown, reason = store.without_password(storage), store.first_line(error)
            raise ConfigError(f"Cannot use Optuna's store at {shown}: {reason}.") from None
        self._study_id = self._storage.get_study_id_from_name(name)
        # With one seed for all sittings, a resume would draw its first trials again.
        self.study.sampler = optuna.samplers.TPESampler(seed=len(self.study.trials))
        self.parent = self._parent_run()

    def variant(self, trial: Trial | FrozenTrial) -> Variant:
        space = self.search.space
        return Variant(f"trial {trial.number}", space.config(space.settings(trial.params)))

    def best(self) -> list[FrozenTrial]:
        """The finished ones, best first, less any that repeats a better one's settings."""
        finished = self.study.get_trials(states=[TrialState.COMPLETE])
        distinct: dict[str, FrozenTrial] = {}
        for trial in sorted(finished, key=lambda trial: -trial.values[0]):
            distinct.setdefault(json.dumps(trial.params, sort_keys=True), trial)
        return list(distinct.values())

    def run(self, scheduler: Scheduler) -> None:
        trials, limit = self.study.trials, self.search.trials
        unfinished = [trial.number for trial in trials if not trial.state.is_finished()]
        done = len(trials) - len(unfinished)
        left = None if limit is None else max(limit - done, len(unfinished))
        self._started = time.monotonic() - self.study.user_attrs.get("seconds", 0)
        scheduler.share_out(
            self._next(unfinished, len(trials)),
            lambda *task: self._run_one(scheduler, *task),
            left,
            done,
            "trials",
        )

    def _next(self, unfinished: list[int], count: int) -> Iterator[Trial]:
        distributions = self.search.space.distributions
        for number in unfinished:
            key = self._storage.get_trial_id_from_study_id_trial_number(self._study_id, number)
            yield Trial(self.study, key)
        while count < (self.search.trials or math.inf):
            if time.monotonic() - self._started >= (self.search.seconds or math.inf):
                return
            yield self.study.ask(distributions)
            count += 1

    def _run_one(
        self, scheduler: Scheduler, trial: Trial, worker: Worker, advance: Callable[[float], None]
    ) -> None:
        search = self.search
        if trial.params.keys() != search.space.distributions.keys():
            self.study.tell(trial, state=TrialState.FAIL)  # it was killed while being drawn
            return None
        variant, run_ids = self.variant(trial), self._runs_of(trial)
        stages, spent = STAGES if search.prunes else STAGES[-1:], dict[int, int]()
        for step, share in enumerate(stages, 1):
            scores = []
            for seed, run_id in zip(search.seeds, run_ids, strict=True):

                def count(timesteps: int, seed: int = seed) -> None:
                    spent[seed] = timesteps
                    advance(sum(spent.values()) / search.budget / len(search.seeds))

                answer = scheduler.fit(Job(variant, seed, run_id, share), worker, count)
                last = answer.get("validations", [])[-search.validations :]
                if not last or not all(map(math.isfinite, last)):
                    trial.set_user_attr(
                        "error", answer.get("error", "It has no finite validation.")
                    )
                    return self._end(trial, TrialState.FAIL)
                scores.append(fmean(last))
            if step not in self._frozen(trial).intermediate_values:
                trial.report(fmean(scores), step)
            if share < 1 and trial.should_prune():
                return self._end(trial, TrialState.PRUNED)
        return self._end(trial, TrialState.COMPLETE, fmean(scores))

    def _runs_of(self, trial: Trial) -> list[str]:
        """One for each seed, under one for the trial, which holds the settings and the score."""
        from mlflow.entities import Param

        def run_for(key: str, name: str, tags: dict[str, str], parent: str) -> str:
            if key not in trial.user_attrs:
                trial.set_user_attr(key, self.records.create(name, tags, parent))
            return str(trial.user_attrs[key])

        name, tags = f"trial {trial.number}", {"trial": str(trial.number)}
        own = run_for("run", name, tags, self.parent)
        settings = self.search.space.settings(trial.params).items()
        self.records.client.log_batch(own, params=[Param(allowed(k), str(v)) for k, v in settings])
        return [
            run_for(f"run of seed {seed}", run_name(name, seed), tags | {"seed": str(seed)}, own)
            for seed in self.search.seeds
        ]

    def _end(self, trial: Trial, state: TrialState, score: float | None = None) -> None:
        """MLflow first: until Optuna is told, a resume comes this way again."""
        client, facts = self.records.client, trial.user_attrs
        client.set_tag(facts["run"], "state", state.name.lower())
        if score is not None:
            client.log_metric(facts["run"], "score", score)
            client.log_metric(self.parent, "trial_score", score, step=trial.number)
        if "error" in facts:
            client.set_tag(facts["run"], "error", facts["error"][:2000])
        for key in ("run", *(f"run of seed {seed}" for seed in self.search.seeds)):
            client.set_terminated(facts[key], _STATUSES[state])
        self.study.set_user_attr("seconds", time.monotonic() - self._started)
        self.study.tell(trial, score, state)

    def _frozen(self, trial: Trial) -> FrozenTrial:
        key = self._storage.get_trial_id_from_study_id_trial_number(self._study_id, trial.number)
        return self._storage.get_trial(key)

    def _parent_run(self) -> str:
        from mlflow.exceptions import MlflowException

        facts: dict[str, Any] = self.study.user_attrs
        refuse_newer_format("This search", facts.get("format_version", 0), FORMAT_VERSION)
        if "run" not in facts:
            self.study.set_user_attr("format_version", FORMAT_VERSION)
            tags = {"search.format_version": str(FORMAT_VERSION)}
            self.study.set_user_attr("run", self.records.create("search", tags))
        try:
            return str(self.records.client.get_run(self.study.user_attrs["run"]).info.run_id)
        except MlflowException:
            raise ConfigError(
                "This search began in another MLflow store. Give that one's tracking_uri, or start "
                "afresh with another --out."
            ) from None
