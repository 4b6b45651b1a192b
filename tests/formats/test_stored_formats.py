"""Files that earlier releases wrote. Never write them again: add a folder for a new version."""

import csv
import json
from pathlib import Path

import pytest

import lit_drl
from lit_drl.cli.main import main
from tests.helpers import fit

V1 = Path(__file__).parent / "v1"
VALUES = json.loads((V1 / "values.json").read_text())


@pytest.mark.parametrize("name", VALUES)
def test_a_version_1_checkpoint_gives_the_values_that_it_gave_when_saved(name):
    model = lit_drl.load(V1 / f"{name}.ckpt")
    values = (model.value if name == "PPO" else model.q_values)(VALUES[name]["observation"])
    assert values.flatten().tolist() == pytest.approx(VALUES[name]["values"], abs=1e-5)


@pytest.mark.filterwarnings("error:.*cannot be restored")
@pytest.mark.parametrize("name", VALUES)
def test_a_version_1_checkpoint_resumes(name):
    saved = lit_drl.load(V1 / f"{name}.ckpt")
    model = fit(type(saved)(**saved.hparams | {"total_timesteps": 512}), V1 / f"{name}.ckpt")
    assert (saved.timesteps, model.timesteps) == (256, 512)
    assert model.updates >= 2 * saved.updates > 0


def test_a_version_1_config_runs():
    main(["fit", "--config", str(V1 / "config.yaml")])
    model = lit_drl.load(next(Path("runs").glob("*/last.ckpt")))
    assert (type(model), model.timesteps, model.num_envs) == (lit_drl.A2C, 512, 16)


def test_a_version_1_study_gives_its_report(mlflow_client):
    experiment = mlflow_client.create_experiment("old")
    plan = {"format_version": "1", "plan": "[[3], 9, 1]", "variant.0": '["A2C", "abc"]'}
    mlflow_client.create_run(experiment, tags={f"study.{key}": tag for key, tag in plan.items()})
    tags = {"variant": "A2C", "seed": "3", "fingerprint": "abc"}
    run = mlflow_client.create_run(experiment, tags=tags).info.run_id
    mlflow_client.log_param(run, "parameters", 30)
    for timesteps, score in ((100, 5), (200, 12)):
        mlflow_client.log_metric(run, "val/return", score, step=timesteps)
        mlflow_client.log_metric(run, "time/seconds", timesteps / 50, step=timesteps)
    mlflow_client.set_terminated(run)
    summary = lit_drl.compare("old", report_only=True).report.with_name("summary.csv")
    (row,) = csv.DictReader(summary.read_text().splitlines())
    assert (row["iqm"], row["seconds_to_threshold"]) == ("12.0", "4.0")
