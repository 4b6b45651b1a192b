"""The offline modules, as a user meets them: arguments, checkpoints and the command line."""

import copy
import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from lightning.pytorch.loggers import CSVLogger

import lit_drl
from lit_drl import OfflineDataset
from lit_drl.cli.main import main
from lit_drl.errors import CheckpointError, ConfigError
from lit_drl.settings.plain import is_same
from tests.helpers import OFFLINE, SaveAt, assert_same_weights, fit, random_log, small

TINY = {"total_updates": 20, "updates_per_iteration": 4, "hidden_sizes": [8], "seed": 0}
FLAGS = ["--model.total_updates", "20", "--model.hidden_sizes", "[8]", "--trainer.logger", "false"]


def log(seed=0):
    return lit_drl.record("random", "CartPole-v1", seed=seed)


def test_the_budget_and_the_axis_count_updates():
    arguments = TINY | {"total_updates": 22, "updates_per_epoch": 8}
    model = fit(lit_drl.BC(log(), **arguments), logger=CSVLogger("."))
    with next(Path().rglob("metrics.csv")).open() as file:
        rows = list(csv.DictReader(file))
    assert model.updates == model.global_step == 22
    assert [int(row["step"]) for row in rows if row["val/loss"]] == [8, 16, 22]
    assert "time/updates_per_second" in rows[0]
    assert "val/return" not in rows[0]


@pytest.mark.parametrize("name", OFFLINE)
def test_a_checkpoint_acts_without_its_data_and_asks_for_it_to_train(name):
    model = fit(getattr(lit_drl, name)(log(), **TINY), callbacks=[SaveAt(8)])
    model.trainer.save_checkpoint("end.ckpt")
    loaded = lit_drl.load("end.ckpt")
    assert lit_drl.evaluate(loaded, env="CartPole-v1") == lit_drl.evaluate(model, env="CartPole-v1")
    assert lit_drl.load("end.ckpt", env="CartPole-v1").eval_episodes == 10
    with pytest.raises(ConfigError, match="no env to play in"):
        lit_drl.evaluate(loaded)
    with pytest.raises(CheckpointError, match="holds no data, so give your dataset again"):
        fit(loaded)
    assert_same_weights(model, fit(lit_drl.load("middle.ckpt", dataset=log()), "middle.ckpt"))


def test_a_saved_dataset_is_found_again_and_other_data_is_refused():
    data = log()
    data.save("log")
    model = fit(lit_drl.CQL(data, **TINY), callbacks=[SaveAt(8)])
    assert_same_weights(model, fit(lit_drl.load("middle.ckpt"), "middle.ckpt"))
    assert_same_weights(model, fit(lit_drl.CQL("log", env="CartPole-v1"), "middle.ckpt"))
    with pytest.raises(CheckpointError, match=r"not the data.*init_from"):
        fit(lit_drl.CQL(log(seed=1), **TINY), "middle.ckpt")
    shutil.rmtree("log")
    assert lit_drl.load("middle.ckpt").act(np.zeros(4)) in (0, 1)


def test_a_second_fit_is_a_resume_and_a_copy_shares_the_data():
    model = fit(lit_drl.IQL(log(), **TINY))
    model.trainer.save_checkpoint("end.ckpt")
    model.total_updates, model.gamma = 40, 0.5
    resumed = fit(lit_drl.IQL(log(), total_updates=40, gamma=0.5), "end.ckpt")
    assert_same_weights(fit(model), resumed)
    assert copy.deepcopy(model).dataset is model.dataset


@pytest.mark.parametrize(
    ("name", "argument", "value"),
    [
        *(("BC", *pair) for pair in (("best_fraction", 0.5), ("validation_fraction", 0.5))),
        *(("IQL", *pair) for pair in (("expectile", 0.9), ("inverse_temperature", 0.1))),
        *(("IQL", *pair) for pair in (("max_weight", 1.0), ("normalize_advantages", False))),
        *(("CQL", *pair) for pair in (("conservative_coef", 0.1), ("n_step", 3), ("gamma", 0.1))),
        *(("CQL", *pair) for pair in (("target_tau", 0.5), ("batch_size", 3))),
    ],
)
@pytest.mark.wide(one_in=3)
def test_an_argument_takes_effect_when_it_is_assigned(name, argument, value):
    make = lambda **more: small(name, total_timesteps=16, **more)  # noqa: E731
    setattr(model := make(), argument, value)
    assert_same_weights(fit(model, callbacks=[SaveAt(1)]), fit(make(**{argument: value})))
    assert is_same(lit_drl.load("middle.ckpt").hparams[argument], value)
    with pytest.raises(AssertionError):
        assert_same_weights(model, fit(make()))


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("BC", {"total_timesteps": 5}, "total_updates"),
        ("BC", {"dataset": "CartPole-v1"}, "CartPole-v1"),
        ("BC", {"env": "Acrobot-v1"}, "Acrobot"),
        ("BC", {"eval_episodes": 3}, "without an env"),
        ("BC", {"dataset": "no rewards", "best_fraction": 0.5}, "has no rewards"),
        ("IQL", {"dataset": "no rewards"}, "only BC can learn"),
        ("CQL", {"dataset": "Pendulum"}, "Use IQL"),
    ],
)
def test_bad_arguments_are_named(name, arguments, message):
    named = {
        None: random_log("CartPole-v1"),
        "Pendulum": random_log("Pendulum-v1"),
        "no rewards": OfflineDataset.from_arrays(np.ones((2, 4)), [0, 1]),
    }
    dataset = named.get(arguments.get("dataset"), arguments.get("dataset"))
    with pytest.raises(ConfigError, match=message):
        getattr(lit_drl, name)(**arguments | {"dataset": dataset})


def test_a_users_subclass_keeps_the_dataset_first():
    class Own(lit_drl.BC):
        def __init__(self, *args, factor=2, **kwargs):
            super().__init__(*args, **kwargs)

    fit(Own(log().save("log"), factor=3, **TINY), callbacks=[SaveAt(8)])
    assert Own.load_from_checkpoint("middle.ckpt").hparams["dataset"] == str(Path("log").resolve())


def test_from_a_recording_to_an_estimate_on_the_command_line(capsys, monkeypatch):
    monkeypatch.setattr("lit_drl.evaluation.estimate.UPDATES_OF_THE_LOGGED_POLICY", 20)
    main(["record", "random", "log", "--env", "CartPole-v1", "--episodes", "10"])
    main(["check", "log"])
    assert capsys.readouterr().out.count("10 episodes") == 1
    main(["fit", "--model", "BC", "--model.dataset", "log", "--run.folder", "run", *FLAGS])
    assert "Updates:    20 of 20" in capsys.readouterr().out
    main(["fit", "--ckpt_path", "run", "--model.total_updates", "30", "--trainer.logger", "false"])
    assert "on held-out episodes" in capsys.readouterr().out
    main(["estimate", "run", "--updates", "20", "--seeds", "2"])
    expected = lit_drl.estimate_return(lit_drl.load("run"), "log", updates=20, seeds=2)
    assert f"{expected.mean:.4g} ± {expected.std:.2g}" in capsys.readouterr().out


@pytest.mark.parametrize("name", OFFLINE)
def test_it_can_be_watched(name, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    fit(small(name, "CartPole-v1", total_timesteps=16), callbacks=[SaveAt(1)])
    main(["play", "middle.ckpt", "--video", "game.gif", "--thoughts", "--max_steps", "2"])
    assert Path("game.gif").stat().st_size


STUDY = """
name: from logs
recipe: own.yaml
seeds: [0]
variants:
  clone: {}
  conservative: {model: CQL}
"""


def write_recipe(**arguments):
    log().save("log")
    arguments |= {"dataset": "log", "total_updates": 20, "updates_per_epoch": 5}
    Path("own.yaml").write_text(f"model: {{class_path: BC, init_args: {arguments}}}")
    Path("study.yaml").write_text(STUDY)


@pytest.mark.slow
@pytest.mark.usefixtures("mlflow_client")
def test_a_study_compares_them_by_updates():
    write_recipe(env="CartPole-v1", eval_episodes=2)
    comparison = lit_drl.compare("study.yaml")
    assert comparison.failures == {}
    page = comparison.report.read_text()
    assert "Updates a second" in page
    assert "imesteps" not in page.replace("timesteps_", "")


def test_a_study_without_an_env_is_refused_before_it_runs():
    write_recipe()
    with pytest.raises(ConfigError, match=r"give model\.env"):
        lit_drl.compare("study.yaml")


@pytest.mark.slow
@pytest.mark.usefixtures("mlflow_client")
def test_a_search_tunes_one():
    write_recipe(env="CartPole-v1", eval_episodes=2)
    Path("search.yaml").write_text("recipe: own.yaml\nseeds: [0]\nfinal_seeds: [1]\nfinalists: 1")
    main(["fit", "--config", str(lit_drl.tune("search.yaml", trials=2).best), *FLAGS])
    assert lit_drl.load(next(Path("runs").glob("*/last.ckpt"))).updates == 20


def test_several_agents_are_refused():
    with pytest.raises(ConfigError, match="A dataset has one agent"):
        lit_drl.record("random", "classic/tictactoe-v3")
    with pytest.raises(ConfigError, match="A dataset has one agent"):
        lit_drl.BC(log(), env="classic/tictactoe-v3")
