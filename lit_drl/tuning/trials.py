"""Asking Optuna for trials, running them in stages, and telling it their scores."""

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import fmean
from typing import Any

import numpy as np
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

FORMAT_VERSION = 2  # in 1, every failed trial has the state FAIL
STAGES = (1 / 3, 2 / 3, 1.0)
# Learning often starts late, so only what trails three quarters of the finished trials is pruned.
PRUNED_PERCENT, TRIALS_BEFORE_PRUNING = 25, 5
_STATUSES = {
    TrialState.COMPLETE: "FINISHED",
    TrialState.PRUNED: "KILLED",
    TrialState.FAIL: "FAILED",
}


def outcome(trial: FrozenTrial) -> TrialState:
    """TPE ignores a trial in the state FAIL, and would keep drawing the settings that diverge.

    So Optuna is told that such a trial was pruned, which counts as bad, and its error marks it.
    """
    has_failed = trial.state == TrialState.PRUNED and "error" in trial.user_attrs
    return TrialState.FAIL if has_failed else trial.state


def has_begun(search: Search, storage: str) -> bool:
    file = store.sqlite_path(storage)
    if file is not None and not file.exists():  # opening it would create it
        return False
    with _opening(storage):
        return _study_name(search) in optuna.get_all_study_names(storage)


class Trials:
    """Optuna's store holds all that a resume needs, with the ids of the MLflow runs."""

    def __init__(self, search: Search, records: Records, storage: str) -> None:
        self.search, self.records = search, records
        name = _study_name(search)
        with _opening(storage):
            self._storage = optuna.storages.RDBStorage(storage)
            self.study = optuna.create_study(
                storage=self._storage, study_name=name, direction="maximize", load_if_exists=True
            )
        self._study_id = self._storage.get_study_id_from_name(name)
        # With a fixed seed, a resume would draw its first trials again.
        self.study.sampler = optuna.samplers.TPESampler(seed=len(self.study.trials))
        self.parent = self._parent_run()

    def variant(self, trial: Trial | FrozenTrial) -> Variant:
        space = self.search.space
        return Variant(f"trial {trial.number}", space.config(space.settings(trial.params)))

    def best(self) -> list[FrozenTrial]:
        """The finished trials, best first, without any that repeats a better one's settings."""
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
        self._replace_deleted_parent()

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
                    return self._fail(trial, answer)
                scores.append(fmean(last))
            reported = self._frozen(trial).intermediate_values
            if step not in reported:
                trial.report(fmean(scores), step)
            has_passed = step + 1 in reported  # before a resume
            if share < 1 and not has_passed and self._trails(fmean(scores), step):
                return self._end(trial, TrialState.PRUNED)
        return self._end(trial, TrialState.COMPLETE, fmean(scores))

    def _trails(self, score: float, step: int) -> bool:
        """Optuna's PercentilePruner would judge a trial by its best stage, and not by this one."""
        finished = self.study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        others = [x.intermediate_values[step] for x in finished if step in x.intermediate_values]
        if len(others) < TRIALS_BEFORE_PRUNING:
            return False
        return bool(score < np.percentile(others, PRUNED_PERCENT))

    def _fail(self, trial: Trial, answer: dict[str, Any]) -> None:
        """See `outcome`. The settings are not to blame for a fault of the cluster."""
        trial.set_user_attr("error", answer.get("error", "It has no finite validation."))
        told = TrialState.FAIL if answer.get("is_cluster_fault") else TrialState.PRUNED
        self._end(trial, TrialState.FAIL, told=told)

    def _runs_of(self, trial: Trial) -> list[str]:
        """An MLflow run for each seed. Their parent run holds the trial's settings and score."""
        from mlflow.entities import Param

        def run_for(key: str, name: str, tags: dict[str, str], parent: str) -> str:
            run_id = trial.user_attrs.get(key)
            if run_id is None or store.is_deleted(self.records.client, run_id):
                trial.set_user_attr(key, self.records.create(name, tags, parent))
            return str(trial.user_attrs[key])

        self._replace_deleted_parent()
        name, tags = f"trial {trial.number}", {"trial": str(trial.number)}
        own = run_for("run", name, tags, self.parent)
        settings = self.search.space.settings(trial.params).items()
        self.records.client.log_batch(own, params=[Param(allowed(k), str(v)) for k, v in settings])
        return [
            run_for(f"run of seed {seed}", run_name(name, seed), tags | {"seed": str(seed)}, own)
            for seed in self.search.seeds
        ]

    def _end(
        self,
        trial: Trial,
        state: TrialState,
        score: float | None = None,
        told: TrialState | None = None,
    ) -> None:
        """MLflow is written first: until Optuna is told, a resume repeats this."""
        self._runs_of(trial)  # replaces any run that was deleted in the UI meanwhile
        client, attributes = self.records.client, trial.user_attrs
        client.set_tag(attributes["run"], "state", state.name.lower())
        if score is not None:
            client.log_metric(attributes["run"], "score", score)
            client.log_metric(self.parent, "trial_score", score, step=trial.number)
        if state == TrialState.FAIL:
            client.set_tag(attributes["run"], "error", attributes["error"][:2000])
        for key in ("run", *(f"run of seed {seed}" for seed in self.search.seeds)):
            client.set_terminated(attributes[key], _STATUSES[state])
        self.study.set_user_attr("seconds", time.monotonic() - self._started)
        self.study.tell(trial, score, state if told is None else told)

    def _frozen(self, trial: Trial) -> FrozenTrial:
        key = self._storage.get_trial_id_from_study_id_trial_number(self._study_id, trial.number)
        return self._storage.get_trial(key)

    def _replace_deleted_parent(self) -> None:
        if store.is_deleted(self.records.client, self.parent):
            tags = {"search.format_version": str(FORMAT_VERSION)}
            self.parent = self.records.create("search", tags)
            self.study.set_user_attr("run", self.parent)

    def _parent_run(self) -> str:
        from mlflow.exceptions import MlflowException

        attributes: dict[str, Any] = self.study.user_attrs
        refuse_newer_format("This search", attributes.get("format_version", 0), FORMAT_VERSION)
        self.study.set_user_attr("format_version", FORMAT_VERSION)
        if "run" not in attributes:
            tags = {"search.format_version": str(FORMAT_VERSION)}
            self.study.set_user_attr("run", self.records.create("search", tags))
        try:
            return str(self.records.client.get_run(self.study.user_attrs["run"]).info.run_id)
        except MlflowException:
            raise ConfigError(
                "This search began in another MLflow store. Give that one's tracking_uri, or start "
                "afresh with another --out."
            ) from None


def _study_name(search: Search) -> str:
    return f"{search.name} {search.fingerprint}"


@contextmanager
def _opening(storage: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        shown, reason = store.without_password(storage), store.first_line(error)
        raise ConfigError(f"Cannot use Optuna's store at {shown}: {reason}.") from None
