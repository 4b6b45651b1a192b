import csv
import json
import os
import signal
from pathlib import Path
from statistics import fmean
from types import SimpleNamespace

import numpy as np
import optuna
import pytest
import scipy.stats
import yaml

import lit_drl
from lit_drl.algorithms import BUILT_IN
from lit_drl.cli.main import main
from lit_drl.config.recipes import load_recipe, with_override
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.studies import statistics
from lit_drl.studies.definition import Variant
from lit_drl.studies.dry_run import built
from lit_drl.studies.worker import run_job
from lit_drl.tuning.definition import Search
from lit_drl.tuning.space_checks import require_usable_values
from tests.helpers import (
    CONTINUOUS,
    OFFLINE,
    assert_same_weights,
    exit_code,
    fit,
    start_cli,
    wait_until,
)

RECIPE = """
model:
  class_path: A2C
  init_args: {env: CartPole-v1, hidden_sizes: [8], num_envs: 2, eval_episodes: 2, lr: 1e-3,
              total_timesteps: 96, timesteps_per_epoch: 16, eval_max_steps: 30}
"""
SEARCH = """
recipe: mine
trials: 2
seeds: [7, 8]
final_seeds: [1, 2]
finalists: 1
validations: 2
overrides: {model.gamma: 0.9}
search:
  model.lr.start: {low: 1e-3, high: 1e-1, log: true}
  model.hidden_sizes: [[4], [4, 4]]
"""


@pytest.fixture(autouse=True)
def _files():
    Path("mine.yaml").write_text(RECIPE)
    Path("search.yaml").write_text(SEARCH)


def runs_by_name(client):
    found = client.search_runs([client.get_experiment_by_name("search").experiment_id])
    assert len({run.info.run_name for run in found}) == len(found)
    return {run.info.run_name: run for run in found}


def rows(name="trials"):
    return list(csv.DictReader(Path(f"runs/search/report/{name}.csv").read_text().splitlines()))


@pytest.mark.slow
def test_a_search_that_is_killed_goes_on_and_ends_with_a_config_that_runs(mlflow_client, capsys):
    process = start_cli("tune", "search.yaml")
    wait_until(lambda: list(Path("runs").glob("search/trial-1/*/last.ckpt")))
    os.kill(process.pid, signal.SIGKILL)
    assert exit_code(process) == -9
    main(["tune", "search.yaml"])
    assert "fit --config runs/search/best.yaml" in capsys.readouterr().out

    runs, table = runs_by_name(mlflow_client), rows()
    assert [row["state"] for row in table] == ["finished"] * 2
    assert {run.info.status for run in runs.values()} == {"FINISHED"}
    for row in table:
        trial = runs[f"trial {row['trial']}"]
        assert trial.data.tags["mlflow.parentRunId"] == runs["search"].info.run_id
        scores = []
        for seed in (7, 8):
            run = runs[f"trial {row['trial']}, seed {seed}"]
            assert run.data.tags["mlflow.parentRunId"] == trial.info.run_id
            assert (run.data.params["lr.start"], run.data.params["lr.end"]) == (
                row["model.lr.start"],
                "0.001",
            )
            history = mlflow_client.get_metric_history(run.info.run_id, "val/return")
            by_step = {metric.step: metric.value for metric in history}
            scores += [by_step[80], by_step[96]]
        assert float(row["score"]) == trial.data.metrics["score"] == pytest.approx(fmean(scores))
    staged = lit_drl.load(next(Path("runs/search/trial-1").glob("seed-7*")))
    assert_same_weights(staged, fit(lit_drl.A2C(**staged.hparams)))

    finalist = f"trial {max(table, key=lambda row: float(row['score']))['trial']}"
    fresh = {
        name: fmean(runs[f"{name}, seed {seed}"].data.metrics["val/return"] for seed in (1, 2))
        for name in ("the recipe", finalist)
    }
    winner = max(fresh, key=fresh.get).replace(" ", "-")
    main(["fit", "-c", "runs/search/best.yaml", "--seed", "1", "--run.folder", "again"])
    assert_same_weights(*map(lit_drl.load, ("again", *Path("runs/search", winner).glob("seed-1*"))))


class Oracle:
    """A worker that trains nothing. A run scores its gamma, but twice that on the search's seeds
    if gamma is below 0.6, which is luck that fresh seeds do not share."""

    def __init__(self, client):
        self.client, self.stages = client, []

    def run(self, job, on_progress):
        arguments, run_id = job["config"]["model"]["init_args"], job["run_id"]
        gamma = arguments["gamma"]
        self.stages.append((gamma, job["share"]))
        if gamma == 0.3:
            return {"error": "the loss is NaN"}
        score = gamma * (2 if gamma == 0.55 and arguments["seed"] > 5 else 1)
        for key, value in {"val/return": score, "time/seconds": 1}.items():
            self.client.log_metric(run_id, key, value, step=96)
        self.client.log_param(run_id, "parameters", 1)
        self.client.set_terminated(run_id)
        return {"validations": [-99, score, score]}

    def close(self):
        pass


@pytest.fixture
def oracle(mlflow_client, monkeypatch):
    oracle = Oracle(mlflow_client)
    monkeypatch.setattr("lit_drl.studies.scheduler.LocalWorker", lambda _: oracle)
    return oracle


def draw_in_turn(monkeypatch, gammas):
    class InTurn(optuna.samplers.RandomSampler):
        def sample_independent(self, study, trial, name, distribution):
            return json.dumps(gammas[trial.number])

    monkeypatch.setattr("optuna.samplers.TPESampler", InTurn)
    text = SEARCH.partition("search:")[0].replace("finalists: 1", "finalists: 2")
    Path("search.yaml").write_text(f"{text}search:\n  model.gamma: {gammas}")


def test_luck_does_not_win_the_hopeless_are_pruned_and_a_failure_is_alone(oracle, monkeypatch):
    draw_in_turn(monkeypatch, [0.7, 0.3, 0.8, 0.55, 0.75, 0.95, 0.1, 0.85])
    tuning = lit_drl.tune("search.yaml", trials=8)
    states = [row["state"] for row in rows()]
    assert states == ["finished", "failed", *["finished"] * 4, "pruned", "finished"]
    assert [share for gamma, share in oracle.stages if gamma == 0.1] == [1 / 3] * 2
    assert float(rows()[3]["score"]) == 1.1
    best = yaml.safe_load(tuning.best.read_text())
    assert (best["extends"], best["model"]) == ("../../mine.yaml", {"init_args": {"gamma": 0.95}})
    assert "trial 5 scores 0.95, and the recipe 0.9" in tuning.verdict
    assert "may be chance" in tuning.verdict  # on two seeds
    page = tuning.report.read_text()
    assert all(text in page for text in ("the loss is NaN", "importance of each", "95% from"))


@pytest.mark.slow
def test_the_recipe_stays_if_no_finalist_beats_it_and_a_higher_limit_goes_on(oracle, monkeypatch):
    draw_in_turn(monkeypatch, [0.55, 0.7, 0.99])
    monkeypatch.setattr("lit_drl.studies.report.describe", lambda *_: None)  # spare the figures
    tuning = lit_drl.tune("search.yaml", trials=2)
    assert "no finalist beats the recipe" in tuning.verdict
    assert lit_drl.from_recipe(tuning.best).gamma == 0.9
    oracle.stages.clear()
    assert lit_drl.from_recipe(lit_drl.tune("search.yaml", trials=3).best).gamma == 0.99
    assert {gamma for gamma, _ in oracle.stages} == {0.99}


@pytest.mark.slow
def test_a_time_limit_counts_every_call(oracle, monkeypatch):
    draw_in_turn(monkeypatch, [0.5, 0.6, 0.7, 0.8])
    monkeypatch.setattr("lit_drl.studies.report.describe", lambda *_: None)  # spare the figures
    clock = type("Clock", (), {"monotonic": staticmethod(lambda: 10.0 * len(oracle.stages))})
    monkeypatch.setattr("lit_drl.tuning.trials.time", clock)  # a trial takes a minute
    for limit, expected in (("90s", 2), ("2m", 2), ("2.5m", 3)):
        lit_drl.tune("search.yaml", time=limit)
        assert len(rows()) == expected


def test_a_search_in_which_every_trial_fails_says_why(oracle, monkeypatch):
    draw_in_turn(monkeypatch, [0.3])
    with pytest.raises(TrainingError, match=r"No trial finished\. The first: the loss is NaN"):
        lit_drl.tune("search.yaml", trials=1)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [({"gamma": 2}, "gamma must be"), ({"optimizer": "sgd", "lr": 1e30}, "NaN or infinite")],
)
def test_a_worker_answers_for_a_run_that_is_refused_or_diverges(arguments, reason):
    config = load_recipe("mine") | {"run": {"folder": "run"}, "trainer": {"logger": False}}
    config["model"]["init_args"] |= arguments
    job = {"config": config, "run_id": None, "share": 1.0, "jobs": 1}
    assert reason in run_job(job, print)["error"]


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("  model.gama: [1]", "Did you mean 'gamma'"),
        ("  model.gamma: {low: 2, high: 3}", "gamma must be between"),
        ("  model.gamma: {low: 1, high: 0}", "low must be below high"),
        ("  model.gamma: {low: 0, high: 1, log: true}", "must lie above 0"),
        ("  model.gamma: {low: 0, high: 1, scale: log}", "no argument 'scale'"),
        ("  model.gamma: 0.9", "must be a list of choices"),
        ("  model.seed: [1, 2]", "sets model.seed itself"),
        ("  model.gamma: [0.9, 0.95, 2]", "The choice 2 of model.gamma .*must be between"),
        ("  model.gamma: {low: 0.9, high: 1.001}", "range from 0.9 to 1.001 of model.gamma"),
        ("  model.rollout_length: [4, 1e12]", "GB. Lower num_envs or rollout_length"),
        ("  model.eval_episodes: [2, 0]", "The choice 0 .*scored by its validations"),
        ("  model.rollout_length: {low: 2, high: 8.5}", "rollout_length cannot be 2"),
        ("  model.num_envs: {low: 1, high: 1e12}", "of model.num_envs .*too large"),
        ("  model.num_envs: {low: 1, high: 1e17}", "high is too large"),
        ("  model.eval_episodes: [2, 1e9]", "would never end"),
        ("  model.gamma: {low: -1e308, high: 1e308}", "too wide"),
        ("  model.gamma: {low: 0, high: 1, step: 1e-300}", "step must fit"),
        ("  model.gamma: {low: 0, high: 1, step: 2}", "step must fit"),
        pytest.param(f"  model.num_envs: {[*range(1, 999)]}", "998 choices", id="998 choices"),
        ("time: soon", "time must be like"),
        ("trails: 3", "Did you mean 'trials'"),
    ],
)
@pytest.mark.wide(one_in=4)
def test_a_search_is_checked_before_its_first_run(addition, message):
    Path("search.yaml").write_text(f"recipe: mine\nsearch:\n  model.lr: [1e-3]\n{addition}")
    with pytest.raises(ConfigError, match=message):
        lit_drl.tune("search.yaml")
    assert sorted(os.listdir()) == ["mine.yaml", "search.yaml"]


@pytest.mark.parametrize("sizes", [[10**7, 10**7], [10**19], [4000, 4000]])
def test_a_network_that_memory_cannot_hold_is_refused(sizes, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=10**8))
    config = with_override(load_recipe("mine"), "model.hidden_sizes", sizes)
    with pytest.raises(ConfigError, match="Lower hidden_sizes"):
        built(Variant("large", config))


def test_an_absurd_number_of_jobs_is_refused():
    with pytest.raises(ConfigError, match="jobs must be at most"):
        lit_drl.tune("search.yaml", jobs=10**9)


@pytest.mark.slow
def test_a_value_that_works_in_only_one_combination_and_an_open_end_are_accepted():
    Path("search.yaml").write_text("""
recipe: cartpole/ppo
search:
  model.batch_size: [64, 4]
  model.num_envs: [2, 8, 4]
  model.rollout_length: [4, 2, 8]
  model.max_grad_norm: {low: 0, high: 1}
""")
    require_usable_values(Search.read("search.yaml", None, {}).space)


def test_the_final_seeds_must_be_fresh():
    Path("search.yaml").write_text(SEARCH.replace("[1, 2]", "[1, 8]"))
    with pytest.raises(ConfigError, match="must be fresh"):
        lit_drl.tune("search.yaml")


def test_a_range_is_of_the_arguments_own_type():
    more = "  model.gamma: {low: 0, high: 1}\n  model.rollout_length: {low: 2, high: 1k}"
    Path("search.yaml").write_text(SEARCH + more)
    kinds = Search.read("search.yaml", None, {}).space.distributions
    assert kinds["model.gamma"] == optuna.distributions.FloatDistribution(0, 1)
    assert kinds["model.rollout_length"] == optuna.distributions.IntDistribution(2, 1000)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.wide(one_in=4)
def test_every_algorithms_bundled_space_builds_at_both_ends(name):
    task = "taxi" if name == "QLearning" else "pendulum" if name in CONTINUOUS else "cartpole"
    recipe = f"{task}/{name.lower()}"
    if name in OFFLINE:
        lit_drl.record("random", "CartPole-v1").save("log")
        arguments = {"dataset": "log", "env": "CartPole-v1"}
        recipe = "own.yaml"
        Path(recipe).write_text(f"model: {{class_path: {name}, init_args: {arguments}}}")
    space = Search.read(None, recipe, {}).space
    for end, attribute in ((0, "low"), (-1, "high")):
        drawn = {
            key: each.choices[end] if hasattr(each, "choices") else getattr(each, attribute)
            for key, each in space.distributions.items()
        }
        model = built(Variant("an end", space.config(space.settings(drawn))))
        if name == "BC":
            assert model.batch_size == (512 if end else 64)
        else:
            assert model.gamma == (0.999 if end else 0.95)


def test_the_interval_of_a_gain_agrees_with_scipy():
    first, second = np.random.default_rng(0).normal([[1], [0]], size=(2, 16))

    def gain(one, other, axis):
        return scipy.stats.trim_mean(one, 0.25, axis) - scipy.stats.trim_mean(other, 0.25, axis)

    theirs = scipy.stats.bootstrap([first, second], gain, method="percentile", rng=1)
    ours = statistics.difference_interval(first, second)
    assert ours == pytest.approx(theirs.confidence_interval, abs=0.04)
