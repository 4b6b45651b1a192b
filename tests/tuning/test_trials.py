"""What Optuna is told of each trial. The fits and MLflow are stand-ins."""

import math
from types import SimpleNamespace
from unittest.mock import MagicMock

import optuna
from optuna.trial import TrialState

from lit_drl.tuning.space import Space
from lit_drl.tuning.trials import Trials, outcome


class Scheduler:
    def __init__(self, answer):
        self.answer = answer

    def share_out(self, tasks, do, *_):
        for task in tasks:
            do(task, None, lambda share: None)

    def fit(self, job, *_):
        number = int(job.variant.name.removeprefix("trial "))
        lr = job.variant.config["model"]["init_args"]["lr"]
        return self.answer(number, lr, round(3 * job.share))


def new_trials(count):
    lr = optuna.distributions.FloatDistribution(1e-4, 1, log=True)
    space = Space({"model.lr": lr}, {"model": {"init_args": {}}})
    limits = {"trials": count, "seconds": None, "seeds": [1], "budget": 1, "validations": 1}
    search = SimpleNamespace(name="a", fingerprint="b", prunes=True, space=space, **limits)
    return Trials(search, MagicMock(**{"create.return_value": "run"}), "sqlite:///:memory:")


def test_the_search_learns_to_avoid_the_settings_that_diverge():
    def answer(number, lr, stage):
        if lr > 0.1 and stage > number % 2:  # at once, or after a stage
            return {"error": "the loss is NaN"}
        return {"validations": [0 if lr > 0.1 else -((math.log10(lr) + 1.7) ** 2)]}

    (trials := new_trials(30)).run(Scheduler(answer))
    diverged = [trial.params["model.lr"] > 0.10005 for trial in trials.study.trials]
    assert [outcome(trial) == TrialState.FAIL for trial in trials.study.trials] == diverged
    assert any(diverged[:10])
    assert sum(diverged[10:]) <= 5  # what chance gives


def test_the_settings_are_not_blamed_for_a_fault_of_the_cluster():
    (trials := new_trials(1)).run(Scheduler(lambda *_: {"error": "lost", "is_cluster_fault": True}))
    assert trials.study.trials[0].state == TrialState.FAIL


def test_a_trial_that_starts_well_is_pruned_once_it_trails():
    def answer(number, lr, stage):
        return {"validations": [[9, 1.5, 9][stage - 1] if number == 5 else number + 1]}

    (trials := new_trials(6)).run(Scheduler(answer))
    last = trials.study.trials[5]
    assert (outcome(last), last.intermediate_values) == (TrialState.PRUNED, {1: 9, 2: 1.5})


def test_a_resume_does_not_judge_a_stage_again():
    (trials := new_trials(5)).run(Scheduler(lambda *_: {"validations": [5]}))
    paused = trials.study.ask(trials.search.space.distributions)
    paused.report(0, 1)
    paused.report(9, 2)
    trials.run(Scheduler(lambda number, lr, stage: {"validations": [0 if stage == 1 else 9]}))
    assert trials.study.trials[5].value == 9
