"""Files that earlier releases wrote. Never write them again: add a folder for a new version."""

import csv
import json
from pathlib import Path

import pytest

import lit_drl
from lit_drl.cli.main import main
from tests.helpers import fit
from tests.tiny_envs import Codes, LenientGame
from tests.untidy_envs import Dial

V1 = Path(__file__).parent / "v1"
V1_ENVS = V1.with_name("v1-envs")
V2 = V1.with_name("v2")
V2_DEFAULTS = V1.with_name("v2-defaults")
SECOND_EDITION = json.loads((V2_DEFAULTS / "values.json").read_text())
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


@pytest.mark.filterwarnings("error:.*cannot be restored", "ignore:.*without the action mask")
@pytest.mark.parametrize(
    ("name", "env", "method"), [("codes", Codes, "value"), ("unread-mask", LenientGame, "q_values")]
)
def test_a_version_1_checkpoint_goes_on_reading_its_env_as_it_did(name, env, method):
    """It divided small codes by 255, and knew nothing of `action_masks()`."""
    path, observation = V1_ENVS / f"{name}.ckpt", env().reset(seed=0)[0]
    expected = json.loads((V1_ENVS / "values.json").read_text())[name]
    saved = lit_drl.load(path)
    resumed = fit(type(saved)(env, total_timesteps=64), path)
    resumed.trainer.save_checkpoint("resumed.ckpt")
    for model, stage in [
        (saved, "saved"),
        (lit_drl.load(path, env=env), "saved"),
        (resumed, "resumed"),
        (lit_drl.load("resumed.ckpt", env=env), "resumed"),
    ]:
        values = getattr(model, method)(observation).flatten().tolist()
        assert values == pytest.approx(expected[stage], abs=1e-5)
    assert lit_drl.evaluate(saved, 2, env=env) == lit_drl.evaluate(lit_drl.load(path, env=env), 2)


def test_a_version_1_checkpoint_says_that_it_overlooks_a_mask():
    with pytest.warns(UserWarning, match="trained without the action mask of LenientGame"):
        lit_drl.load(V1_ENVS / "unread-mask.ckpt", env=LenientGame)


@pytest.mark.filterwarnings("error:.*cannot be restored")
@pytest.mark.parametrize("name", ["Rainbow", "REINFORCE", "SAC"])
def test_a_version_2_checkpoint_gives_the_same_values_and_resumes(name):
    path, expected = V2 / f"{name}.ckpt", json.loads((V2 / "values.json").read_text())[name]
    saved = lit_drl.load(path)
    values = getattr(saved, expected["method"])(*expected["arguments"]).flatten().tolist()
    assert values == pytest.approx(expected["values"], abs=1e-5)
    model = fit(type(saved)(saved.source.env, total_timesteps=512), path)
    assert model.timesteps >= 512
    assert model.updates > saved.updates > 0


@pytest.mark.filterwarnings("error:.*cannot be restored", "error:.*best score")
@pytest.mark.parametrize("name", ["v3/PPO", "v3/Rainbow", "v3/SAC", "v4/SAC"])
def test_a_version_3_or_4_checkpoint_gives_the_same_values_and_resumes(name):
    """PPO was started from a Stable-Baselines3 zip, and each had its gamma assigned."""

    def values(model):
        return getattr(model, expected["method"])(*expected["arguments"]).flatten().tolist()

    path = V1.parent / f"{name}.ckpt"
    expected = json.loads(path.with_name("values.json").read_text())[path.stem]
    saved = lit_drl.load(path)
    assert values(saved) == pytest.approx(expected["saved"], rel=1e-4, abs=1e-5)
    model = fit(type(saved)(saved.source.env), path)
    assert (saved.timesteps, model.timesteps, model.gamma) == (32, 64, 0.9)
    assert values(model) == pytest.approx(expected["resumed"], rel=1e-3, abs=1e-4)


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


@pytest.mark.filterwarnings("error:.*cannot be restored")
@pytest.mark.parametrize("name", SECOND_EDITION)
def test_a_checkpoint_of_the_second_edition_keeps_its_normalisers_encoder_and_defaults(name):
    def answer(model):
        observation = Dial(**expected["env_kwargs"]).show([0.5, -0.25])
        if name == "PPO":
            (player := model.player()).act(observation)
            player.act(observation, reward=100.0)
            return player.memory[0].tolist()
        if name == "TD3":
            return model.q_value(observation, [0.5]).flatten().tolist()
        return (
            (model.value if name == "REINFORCE" else model.q_values)(observation).flatten().tolist()
        )

    path, expected = V2_DEFAULTS / f"{name}.ckpt", SECOND_EDITION[name]
    assert answer(lit_drl.load(path)) == pytest.approx(expected["saved"], rel=1e-4, abs=1e-5)
    resumed = fit(getattr(lit_drl, name)(Dial, env_kwargs=expected["env_kwargs"]), path)
    resumed.trainer.save_checkpoint("resumed.ckpt")
    for model in (resumed, lit_drl.load("resumed.ckpt")):
        assert answer(model) == pytest.approx(expected["resumed"], rel=1e-4, abs=1e-5)
