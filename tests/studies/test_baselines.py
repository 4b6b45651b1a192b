import csv
import os
from pathlib import Path

import numpy as np
import pytest

import lit_drl
from lit_drl.errors import ConfigError
from lit_drl.studies import plots
from lit_drl.studies.results import RunResult, VariantResult
from lit_drl.studies.worker import run_job
from tests.helpers import quiet_trainer, with_methods

STUDY = """
seeds: [4]
overrides: {model.env: "CartPole-v1", model.eval_episodes: 2,
            model.total_timesteps: 16, model.num_envs: 1, model.hidden_sizes: [4]}
variants:
  Plain: {model: A2C}
  Sparse: {model: A2C, model.env_kwargs: {sutton_barto_reward: true}}
baselines:
"""
BASELINES = """
  Rule: pole_rules:rule
  Random: {policy: random, variant: Sparse}
"""
RULES = """
def rule(observation): return int(observation[2] > 0)
def push_hard(observation): return 2
def by_name(observation): return observation["angle"]
"""


@pytest.fixture(autouse=True)
def _rules():
    Path("pole_rules.py").write_text(RULES)


def test_a_baseline_is_played_once_in_its_variants_env_and_reported(mlflow_client, monkeypatch):
    figures = {}
    monkeypatch.setattr("lit_drl.studies.pool.LocalWorker.run", lambda _, *job: run_job(*job))
    monkeypatch.setattr(
        "lit_drl.studies.document.Document.figure", lambda _, x, name: figures.update({name: x})
    )
    Path("study.yaml").write_text(STUDY + BASELINES)
    follows_rule = with_methods("A2C", choose_action=lambda _, x, *__: (x[:, 2] > 0).long())
    (scores,) = quiet_trainer().validate(follows_rule("CartPole-v1", eval_episodes=2, seed=4))
    rule = scores["val/return"]  # so it plays the episodes of that seed's validation
    random = -1  # the only reward in that variant's env

    lit_drl.compare("study.yaml", only=["Plain"])
    assert lit_drl.compare("study.yaml").failures == {}
    played = mlflow_client.search_runs(["1"], "params.policy != ''")
    histories = [mlflow_client.get_metric_history(run.info.run_id, "val/return") for run in played]
    assert [len(history) for history in histories] == [1, 1]

    figures.clear()
    os.remove("study.yaml")
    summary = lit_drl.compare("study", report_only=True).report.with_name("summary.csv")
    rows = list(csv.DictReader(summary.read_text().splitlines()))
    scores = {row["variant"]: float(row["iqm"]) for row in rows}
    assert (scores["Rule (baseline)"], scores["Random (baseline)"]) == (rule, random)
    assert [row["env"] for row in rows] == ["CartPole-v1"] * 4
    lines = figures["Return against timesteps"].axes[0].lines
    assert [list(line.get_ydata()) for line in lines[2:]] == [[rule] * 2, [random] * 2]


def test_every_panel_shows_a_baseline():
    curve = np.arange(1.0, 9), np.arange(8.0)
    variants = [VariantResult(f"{n}", [RunResult(0, {}, {}, {"r": curve})]) for n in range(7)]
    run = RunResult(0, {}, {"val/return": 20}, {"val/return": (np.zeros(1), np.array([20]))})
    baselines = [VariantResult("Rule", [run], is_baseline=True)]
    figure = plots.curves(variants, lambda run: run.curves["r"], "", "", baselines=baselines)
    assert [axes.lines[-1].get_ydata()[0] for axes in figure.axes] == [20] * 7
    assert figure.axes[0].get_ylim()[1] >= 20
    assert [text.get_text() for text in figure.legends[0].texts] == ["Rule (baseline)"]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("Mine: rule", "random, or module:function"),
        ("Mine: pole_rules:rul", "no function 'rul'. Did you mean 'rule'"),
        ("Mine: {variant: Sparse}", "needs a policy"),
        ("Mine: {policy: random, variant: Sprse}", "Did you mean 'Sparse'"),
        ("Sparse: random", "both a variant and a baseline"),
        ("Mine: pole_rules:push_hard", "'Plain': The policy returned"),
        ("Mine: pole_rules:by_name", "'Mine', in the env .* raised IndexError"),
    ],
)
@pytest.mark.usefixtures("mlflow_client")
@pytest.mark.wide(one_in=3)
def test_a_baseline_that_cannot_play_is_refused_before_the_first_run(entry, message):
    Path("study.yaml").write_text(f"{STUDY}  {entry}")
    with pytest.raises(ConfigError, match=message):
        lit_drl.compare("study.yaml")
    assert not list(Path().rglob("worker-*.log"))
