"""A search goes on when its runs are deleted in MLflow's UI."""

from contextlib import suppress
from types import SimpleNamespace

import optuna
import pytest

from lit_drl.studies.records import Records
from lit_drl.tuning.space import Space
from lit_drl.tuning.trials import Trials
from tests.tuning.test_trials import Scheduler


@pytest.mark.parametrize("is_killed", [True, False], ids=["before a resume", "while it runs"])
def test_deleted_runs_are_replaced(is_killed, mlflow_client):
    def runs():
        return mlflow_client.search_runs([records.experiment_id])

    def answer(*_):
        if not deleted:
            deleted.extend(run.info.run_id for run in runs())
            for run_id in deleted:
                mlflow_client.delete_run(run_id)
            if is_killed:
                raise KeyboardInterrupt
            records.mark_failed(deleted[0], "a failure of a deleted run stops nothing")
        return {"validations": [7.0]}

    def new_trials():
        return Trials(search, records, "sqlite:///search.db")

    deleted, records = [], Records(mlflow_client, "search", create=True)
    lr = optuna.distributions.FloatDistribution(1e-4, 1)
    space = Space({"model.lr": lr}, {"model": {"init_args": {}}})
    limits = {"trials": 2, "seconds": None, "seeds": [1], "budget": 1, "validations": 1}
    search = SimpleNamespace(name="a", fingerprint="b", prunes=False, space=space, **limits)
    with suppress(KeyboardInterrupt):
        new_trials().run(Scheduler(answer))
    (trials := new_trials()).run(Scheduler(answer))
    assert len(deleted) == 3
    assert [trial.value for trial in trials.study.trials] == [7, 7]
    assert {run.info.run_name: run.data.metrics for run in runs() if run.data.metrics} == {
        "search": {"trial_score": 7},
        "trial 0": {"score": 7},
        "trial 1": {"score": 7},
    }
