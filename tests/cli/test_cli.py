import os
import re
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import torch

import lit_drl
from lit_drl.cli.main import main
from tests.helpers import (
    ROOT,
    SaveAt,
    assert_same_weights,
    exit_code,
    fit,
    free_port,
    in_a_process,
    small,
    wait_until,
)

QUICK = [
    "--model.total_timesteps",
    "512",
    "--model.timesteps_per_epoch=256",
    "--model.eval_episodes",
    "2",
]
PPO = ["fit", "--config", "cartpole/ppo", "--model.update_epochs", "1", *QUICK]
RAINBOW = [
    "fit",
    "-c",
    "cartpole/rainbow",
    "--model.hidden_sizes",
    "[8]",
    "--model.updates_per_rollout",
    "1",
    "--model.seed",
    "0",
    "--model.eval_episodes",
    "1",
]
STOPPING = ["--trainer.callbacks+=EarlyStopping"]
LONG = ["--model.total_timesteps", "12800", "--model.timesteps_per_epoch", "1280"]


def runs(client):
    return client.search_runs([client.get_experiment_by_name("lit_drl").experiment_id])


def last_checkpoint():
    return next(Path("runs").glob("*/last.ckpt"), None)


def test_version_and_recipes_answer_without_torch():
    code = (
        "import sys; from lit_drl.cli.main import main; main(['--version']); main(['recipes']);"
        "assert 'torch' not in sys.modules"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert output.startswith(f"lit-drl {lit_drl.__version__}\n")
    assert all(
        f"\n{task}/{name} " in output for task in ("cartpole", "pong") for name in ("dqn", "ppo")
    )


def test_a_fit_leaves_a_folder_and_a_tracked_run_and_its_config_repeats_it(mlflow_client, capsys):
    main([*PPO, "--model.lr", "2e-3"])
    output, (folder,), (run,) = capsys.readouterr(), Path("runs").iterdir(), runs(mlflow_client)
    assert sorted(os.listdir(folder)) == ["best.ckpt", "config.yaml", "last.ckpt"]
    assert all(text in output.out for text in ("Score:", str(folder / "last.ckpt"), "mlflow ui"))
    assert f"/#/experiments/{run.info.experiment_id}/runs/{run.info.run_id}?" in output.out
    assert all(text in output.err for text in ("512/512 timesteps", "return", "/s", "left"))
    assert (run.info.status, run.info.run_name) == ("FINISHED", "cartpole/ppo")
    assert {
        "lr": "0.002",
        "algorithm": "PPO",
        "clip_range.start": "0.2",
    }.items() <= run.data.params.items()
    assert run.data.tags["version.torch"] == version("torch")
    assert [m.step for m in mlflow_client.get_metric_history(run.info.run_id, "val/return")] == [
        256,
        512,
    ]
    artifact = Path(mlflow_client.download_artifacts(run.info.run_id, "config.yaml"))
    assert artifact.read_text() == (folder / "config.yaml").read_text()

    main(["fit", "--config", str(folder / "config.yaml")])
    assert_same_weights(*map(lit_drl.load, Path("runs").glob("*/last.ckpt")))

    main(["test", "--ckpt_path", str(folder / "best.ckpt")])
    assert "test/return" in capsys.readouterr().out
    assert len(runs(mlflow_client)) == 2
    (tested,) = mlflow_client.get_metric_history(run.info.run_id, "test/return")
    assert tested.step == lit_drl.load(folder / "best.ckpt").timesteps


def test_a_resume_with_a_larger_budget_goes_on_in_the_same_folder_and_run(
    mlflow_client, monkeypatch
):
    main(PPO)
    checkpoint = last_checkpoint().resolve()
    os.mkdir("elsewhere")
    monkeypatch.chdir("elsewhere")
    main(["fit", "--ckpt_path", str(checkpoint), "--model.total_timesteps", "1.024e3"])
    (run,) = runs(mlflow_client)
    assert lit_drl.load(checkpoint).timesteps == 1024
    assert run.data.tags["resumed_with.total_timesteps"] == "1024"
    assert [m.step for m in mlflow_client.get_metric_history(run.info.run_id, "val/return")] == [
        256,
        512,
        768,
        1024,
    ]
    assert os.listdir() == []


@pytest.mark.parametrize("name", ["QLearning", "Rainbow", "NPG"])
def test_the_command_line_resumes_a_checkpoint_saved_from_python(name):
    whole = fit(small(name), callbacks=[SaveAt(100)])
    main(["fit", "--ckpt_path", "middle.ckpt", "--trainer.logger", "false"])
    assert_same_weights(whole, lit_drl.load(last_checkpoint()))


def test_a_model_by_name_with_a_users_encoder_wrappers_callbacks_and_logger():
    Path("my_parts.py").write_text(
        "import torch\nclass Net(torch.nn.Linear):\n"
        "    def __init__(self, width: int):\n        super().__init__(5, width)\n"
    )
    Path("mine.yaml").write_text(
        "model:\n  wrappers:\n"
        "    - {class_path: TimeAwareObservation, init_args: {flatten: true}}\n"
    )
    flags = """
        --model DQN --model.env CartPole-v1 --model.double true -c mine.yaml
        --model.encoder my_parts.Net --model.encoder.width 7 --trainer.precision auto
        --trainer.logger CSVLogger --trainer.logger.save_dir logs
        --trainer.callbacks+=EarlyStopping --trainer.callbacks.monitor val/return
    """
    main(["fit", *flags.split(), *QUICK])
    assert torch.load(last_checkpoint())["state_dict"]["network.body.0.weight"].shape == (7, 5)
    main(["validate", "--ckpt_path", str(last_checkpoint()), "--trainer.logger", "false"])
    assert list(Path("logs").rglob("metrics.csv"))
    assert not Path("mlflow.db").exists()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--help"], "--run.tracking_uri"),
        (["--model.help", "TRPO"], "total_timesteps"),
        (["-c", "pong/dqn", "--print_config"], "env: PongNoFrameskip-v4"),
    ],
)
def test_help_and_print_config(flags, expected, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["fit", *flags])
    assert stop.value.code == 0
    assert expected in capsys.readouterr().out
    assert os.listdir() == []


def error_of(arguments, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code in (1, 2)
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fitt"], "Did you mean 'fit'"),
        (["fit"], "Nothing to run"),
        (["fit", "--model", "DQN"], "needs an env"),
        (["fit", "--model", "DQM"], "Did you mean 'DQN'"),
        (["fit", "--config", "cartpole/pop"], "Did you mean 'cartpole/ppo'"),
        ([*PPO, "--model.env", "Cartpole-v1"], "Did you mean 'CartPole-v1'"),
        ([*PPO, "--model.gama", "1"], "Did you mean 'gamma'"),
        ([*PPO, "--trainer.device", "1x"], "devices"),
        ([*PPO, "--trainer.precison", "32"], "Did you mean 'trainer.precision'"),
        ([*PPO, "--model.gamma", "2"], "gamma must be between 0 and 1"),
        ([*PPO, "--model.lr", "fast"], "lr must be a finite number, not 'fast'"),
        ([*PPO, "--model.num_envs", "2.5"], "num_envs must be a whole number"),
        ([*PPO, "--model.n_step", "2"], "n_step has no effect"),
        ([*PPO, "--trainer.max_epochs", "x"], "trainer.max_epochs cannot be x."),
        ([*PPO, "--model.env_kwargs", "3"], "env_kwargs must hold keys and values"),
        ([*PPO, "--run.threads", "0"], "run.threads must be"),
        ([*PPO, "--model.lr"], "needs a value"),
        ([*PPO, "--trainer.gradient_clip_val", "1"], "max_grad_norm"),
        ([*PPO, "--trainer.accelerator", "abacus"], "abacus"),
        (
            [*PPO, "--run.tracking_uri", f"http://me:secret@127.0.0.1:{free_port()}"],
            "Cannot use the MLflow store at http://127.0.0.1",
        ),
        (
            [*RAINBOW, "--model.buffer_size", "1e12", "--model.total_timesteps", "2e12"],
            "Lower buffer_size",
        ),
        (["test", "--ckpt_path", "nowhere.ckpt"], "no file nowhere.ckpt"),
        (["test", "--ckpt_path", "."], "a folder without a last.ckpt"),
        ([*PPO, "--model.vf_coef", "1"], "it is called 'value_coef'"),
        ([*RAINBOW, "--model.gradient_steps", "1"], "it is called 'updates_per_rollout'"),
        ([*PPO, "--learning-rate", "1"], "it is called '--model.lr'"),
        ([*PPO, "--total-timesteps", "1"], "Write --model.total_timesteps"),
        ([*PPO, "--trainer.precision", "17"], "trainer.precision cannot be 17."),
        ([*PPO, *STOPPING], "trainer.callbacks also needs monitor."),
        ([*PPO, *STOPPING, "--trainer.callbacks.monitr", "x"], "has no argument 'monitr'"),
        ([*PPO, *STOPPING, "--trainer.callbacks.patience", "y"], "patience cannot be y."),
        ([*PPO, "--trainer.callbacks", "Nope"], "There is no class 'Nope'"),
        ([*PPO, "--model.encoder", "nope.Net"], "No module named 'nope'"),
        ([*PPO, "--model.encoder", "torch.nn.Linear"], "also needs in_features"),
        ([*PPO, "--seed_everything", "x"], "seed_everything cannot be x."),
        ([*PPO, "stray"], "mean --config stray"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.usefixtures("mlflow_client")
def test_bad_input_gets_one_line_and_leaves_no_folder(arguments, message, capsys):
    (line,) = error_of(arguments, capsys).splitlines()
    assert line.startswith("error: ")
    assert message in line
    assert len(line) < 400
    assert not re.search(r"Parser key|Namespace|NestedArg|Subtypes|<class|Union", line)
    assert not Path("runs").exists()


@pytest.mark.parametrize("fault", ["raise", "observation"])
def test_a_faulty_env_keeps_the_last_checkpoint_and_shows_only_the_users_traceback(
    fault, mlflow_client, capsys
):
    env = [
        "--model.env",
        "tests.tiny_envs:Faulty-v0",
        "--model.env_kwargs",
        f"{{fault: {fault}, after: 40}}",
        "--model.eval_max_steps",
        "5",
    ]
    error = error_of([*PPO, *env], capsys)
    assert "error: Training stopped after 256 timesteps" in error
    assert ("Traceback" in error) == ("tiny_envs.py" in error) == (fault == "raise")
    assert lit_drl.load(last_checkpoint()).timesteps == 256
    assert runs(mlflow_client)[0].info.status == "FAILED"


def as_group_leader(arguments):
    os.setpgrp()
    main(arguments)


@pytest.mark.parametrize(
    ("number", "code", "extra"),
    [
        (signal.SIGTERM, 143, []),
        (
            signal.SIGINT,
            130,
            [
                "--model.subprocess_envs",
                "true",
                "--model.num_envs",
                "2",
                "--model.total_timesteps",
                "3840",
            ],
        ),
        (signal.SIGKILL, -9, []),
    ],
    ids=["term", "ctrl-c", "kill"],
)
@pytest.mark.wide(one_in=3)
def test_a_signal_stops_a_run_that_then_resumes_exactly(number, code, extra, mlflow_client):
    process = in_a_process(as_group_leader, [*RAINBOW, *LONG, *extra])
    checkpoint = wait_until(last_checkpoint)
    os.killpg(process.pid, number)  # as a terminal does
    assert exit_code(process) == code
    stopped = lit_drl.load(checkpoint)
    assert stopped.timesteps < stopped.total_timesteps
    assert runs(mlflow_client)[0].info.status == ("RUNNING" if code == -9 else "KILLED")

    main(["fit", "--ckpt_path", str(checkpoint)])
    (run,) = runs(mlflow_client)
    assert run.info.status == "FINISHED"
    main([*RAINBOW, *LONG, *extra, "--run.folder", "whole", "--trainer.logger", "false"])
    assert_same_weights(lit_drl.load(checkpoint), lit_drl.load("whole/last.ckpt"))


@pytest.mark.parametrize("strategy", ["auto", "ddp_spawn"])
@pytest.mark.slow
def test_two_devices_make_one_run_that_stops_on_sigterm_and_resumes(strategy, mlflow_client):
    command = [sys.executable, "-m", "lit_drl"]
    two = ["--trainer.devices", "2", "--trainer.accelerator", "cpu", "--trainer.strategy", strategy]
    with subprocess.Popen([*command, *RAINBOW, *LONG, *two]) as process:
        checkpoint = wait_until(last_checkpoint)
        process.terminate()
        assert process.wait(120) == 143
    assert runs(mlflow_client)[0].info.status == "KILLED"
    subprocess.run([*command, "fit", "--ckpt_path", checkpoint], check=True, timeout=200)
    (run,) = runs(mlflow_client)
    assert (run.info.status, run.data.params["ranks"]) == ("FINISHED", "2")
    assert (len(os.listdir("runs")), lit_drl.load(checkpoint).timesteps) == (1, 12800)


def test_an_occupied_folder_is_not_overwritten(capsys):
    arguments = [*PPO, "--run.folder", "mine", "--trainer.logger", "false"]
    main(arguments)
    assert "already holds a run" in error_of(arguments, capsys)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout_it_runs_twice_in_an_empty_folder(
    source, tmp_path, monkeypatch
):
    if source == "wheel":
        subprocess.run(
            [sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", ROOT], check=True
        )
    requirement = next(Path("dist").glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-build-isolation",
            "--target",
            "site",
            requirement,
        ],
        check=True,
    )
    assert Path("site/lit_drl/bundled_recipes/cartpole/_task.yaml").exists()
    assert Path("site/lit_drl/py.typed").exists()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    os.mkdir("empty")
    for _ in range(2):
        subprocess.run([tmp_path / "site/bin/lit-drl", *PPO], cwd="empty", check=True)
    assert len(os.listdir("empty/runs")) == 2
