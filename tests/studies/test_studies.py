import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import lit_drl
from lit_drl.algorithms import BUILT_IN
from lit_drl.cli.main import main
from lit_drl.config.recipes import study_names
from lit_drl.errors import ConfigError
from lit_drl.studies import plots, statistics
from lit_drl.studies.definition import Study
from lit_drl.studies.results import RunResult, VariantResult
from tests.helpers import assert_same_weights, exit_code, fit, start_cli, wait_until

ODD = "=<script>$\\frac$|../x"
STUDY = f"""
name: my study
recipe: cartpole/a2c
seeds: [0, 1]
threshold: 5
overrides: {{model.total_timesteps: 1024, model.timesteps_per_epoch: 512, model.eval_episodes: 2}}
variants:
  '{ODD}': {{}}
  DQN: {{recipe: cartpole/dqn, model.updates_per_rollout: 1, model.hidden_sizes: [8]}}
"""
BROKEN = "  Dies: {model.env: 'tests.tiny_envs:Faulty-v0', model.env_kwargs: {fault: die}}\n"
scores = st.lists(st.integers(-9, 9), min_size=1, max_size=12).map(np.array)


@given(scores, scores)
def test_statistics_agree_with_scipy(first, second):
    assert statistics.interquartile_mean(first) == pytest.approx(scipy.stats.trim_mean(first, 0.25))
    wins = scipy.stats.mannwhitneyu(first, second).statistic
    assert statistics.probability_of_beating(first, second) == pytest.approx(
        wins / len(first) / len(second)
    )


def test_the_bootstrap_interval_agrees_with_scipy():
    values = np.random.default_rng(0).normal(size=20)
    theirs = scipy.stats.bootstrap(
        [values], lambda x, axis: scipy.stats.trim_mean(x, 0.25, axis), method="percentile", rng=1
    )
    assert statistics.bootstrap_interval(values) == pytest.approx(
        theirs.confidence_interval, abs=0.03
    )


@pytest.mark.parametrize(("longest", "scale"), [(5, "linear"), (50, "log")])
def test_curves_of_very_different_lengths_get_a_logarithmic_axis(longest, scale):
    def variant(seconds):
        curve = np.linspace(0.1, 1, 10) * seconds, np.arange(10.0)
        return VariantResult(f"{seconds} s", [RunResult(0, {}, {}, {"return": curve})])

    figure = plots.curves([variant(1), variant(longest)], lambda run: run.curves["return"], "", "")
    assert figure.axes[0].get_xscale() == scale


def runs(client):
    experiment = client.get_experiment_by_name("my study").experiment_id
    return client.search_runs([experiment], "tags.variant != ''")


@pytest.mark.slow
def test_a_study_survives_a_dead_worker_skips_what_is_done_and_reruns_what_changed(
    mlflow_client, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    Path("study.yaml").write_text(STUDY.replace("[0, 1]", "[0]") + BROKEN + "  Later: {}\n")
    with pytest.raises(SystemExit, match="1 of the runs did not finish"):
        main(["compare", "study.yaml", "--only", "DQN", "Dies", ODD])
    page = Path("runs/my-study/report/report.html").read_text()
    assert all(text in page for text in ("Dies, seed 0", "ended with code 1", "Too few seeds"))
    assert all(text in page for text in ("Later, seed 0", "Not run."))
    assert all(f'alt="{figure}"' in page for figure in ("Loss", "Entropy loss"))
    assert "<script>" not in page + Path("runs/my-study/report/report.md").read_text()
    assert set(os.listdir("runs")) == {"my-study"}
    first = {run.info.run_id: run.info.end_time for run in runs(mlflow_client)}

    Path("study.yaml").write_text(STUDY.replace("[8]", "[4]"))
    comparison = lit_drl.compare("study.yaml", jobs=2)
    assert comparison.failures == {}
    second = {run.info.run_id: run.info.end_time for run in runs(mlflow_client)}
    assert first.items() <= second.items()
    assert len(second) == 6

    summary = comparison.report.with_name("summary.csv").read_text()
    rows = {row["variant"]: row for row in csv.DictReader(summary.splitlines())}
    finals = [
        run.data.metrics["val/return"]
        for run in runs(mlflow_client)
        if run.data.tags["variant"] == ODD
    ]
    assert float(rows[f"'{ODD}"]["iqm"]) == pytest.approx(np.mean(finals))
    assert (rows["DQN"]["parameters"], rows["DQN"]["timesteps_to_threshold"]) == ("30", "512.0")

    shutil.rmtree("runs")
    os.remove("study.yaml")
    main(["compare", "my study", "--report_only", "--out", "again"])
    assert Path("again/report/summary.csv").read_text() == summary
    assert list(Path().rglob("artifacts/report.html"))


@pytest.mark.slow
def test_a_study_that_is_cut_off_resumes_its_run(mlflow_client):
    Path("study.yaml").write_text(
        "name: my study\nseeds: [3]\nvariants:\n"
        "  A2C: {recipe: cartpole/a2c, model.total_timesteps: 15360,"
        " model.timesteps_per_epoch: 1024, model.eval_episodes: 0}"
    )
    process = start_cli("compare", "study.yaml")
    checkpoint = wait_until(lambda: next(Path().rglob("last.ckpt"), None))
    process.terminate()
    assert exit_code(process) == 143
    assert lit_drl.load(checkpoint).timesteps < 15360
    assert lit_drl.compare("study.yaml").failures == {}
    assert [run.info.status for run in runs(mlflow_client)] == ["FINISHED"]
    resumed = lit_drl.load(checkpoint)
    assert_same_weights(resumed, fit(lit_drl.A2C(**resumed.hparams)))


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("  Last: {model.gama: 1}", "Variant 'Last': A2C has no argument 'gama'"),
        ("  Last: {model.env: Nope-v0}", "Variant 'Last': There is no env"),
        (
            "  Last: {recipe: cartpole/dqn, model.buffer_size: 1e12, model.total_timesteps: 2e12}",
            "Variant 'Last': A replay",
        ),
        ("  Last: {model.seed: 1}", "sets model.seed itself"),
        ("  DQN: {}", "'DQN' is repeated"),
        ("  0.10: {}", "Quote it"),
        ("seed: [1]", "Did you mean 'seeds'"),
    ],
)
@pytest.mark.wide(one_in=3)
def test_every_variant_is_checked_before_the_first_run(addition, message):
    Path("study.yaml").write_text(STUDY + addition)
    with pytest.raises(ConfigError, match=message):
        lit_drl.compare("study.yaml")


def test_only_must_name_a_variant():
    Path("study.yaml").write_text(STUDY)
    with pytest.raises(ConfigError, match=r"no variant 'DQM'\. Did you mean 'DQN'"):
        lit_drl.compare("study.yaml", only=["DQM"])
    assert os.listdir() == ["study.yaml"]


def test_the_papers_cartpole_rows_are_all_different():
    configs = [
        repr(sorted(v.config["model"]["init_args"].items())) + v.config["model"]["class_path"]
        for v in Study.read("paper-cartpole").variants
    ]
    assert len(set(configs)) == 25


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "paper-pong")) for x in study_names()]
)
@pytest.mark.wide(one_in=3)
def test_every_variant_of_a_bundled_study_builds_and_the_papers_start(name):
    for variant in Study.read(name).variants:
        cls, arguments = (
            BUILT_IN[variant.config["model"]["class_path"]],
            variant.config["model"]["init_args"],
        )
        brief = {"total_timesteps": 32, "eval_episodes": 0}
        if "buffer_size" in arguments:
            brief |= {"learning_starts": 32, "buffer_size": 200}
        elif cls is lit_drl.PPO and name == "paper-pong":
            brief |= {"rollout_length": 4}
        if name.startswith("paper"):
            assert fit(cls(**arguments | brief)).updates > 0
        elif name != "pong-acceleration":  # the same recipes as paper-pong
            # With an update for every timestep, Pendulum is learned in 20,000.
            shortest = 20_000 if name == "continuous-control" else 49_000
            assert cls(**arguments).total_timesteps >= shortest
