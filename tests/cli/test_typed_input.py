"""The command line takes what people type, and its help is short."""

import json
from pathlib import Path

import gymnasium as gym
import pytest
import torch
import yaml

import lit_drl
from lit_drl.algorithms import BUILT_IN
from lit_drl.cli.main import main
from lit_drl.cli.parser import Parser, count
from lit_drl.errors import ConfigError
from lit_drl.peer_names import _ARGUMENTS
from lit_drl.runs.help import descriptions
from lit_drl.settings.signature import accepted_arguments
from tests.helpers import assert_same_weights, fit

BRIEF = "-c cartpole/a2c --model.total_timesteps 64 --model.num_envs 2 --trainer.logger 0"


@pytest.fixture
def printed(capsys):
    def output_of(flags):
        with pytest.raises(SystemExit) as stop:
            main(["fit", *flags.split()])
        assert stop.value.code == 0
        return capsys.readouterr().out

    return output_of


def test_values_are_read_by_their_arguments_type(printed):
    config = yaml.safe_load(
        printed(
            "--model qr-dqn --model.env CartPole-v1 --model.total-timesteps 1.5M --model.double 1 "
            "--model.dueling 0 --model.target_update_interval None --model.n_step 1 "
            "--model.epsilon.timesteps 50k --trainer.max_steps 2k --trainer.max_epochs 1e2 "
            "--trainer.enable_progress_bar 0 --trainer.max_time None --run.name 50k "
            "--run.log_model 1 --print_config"
        )
    )
    arguments, trainer = config["model"]["init_args"], config["trainer"]
    assert config["model"]["class_path"] == "lit_drl.QRDQN"
    assert (arguments["total_timesteps"], arguments["epsilon"]) == (
        1_500_000,
        {"timesteps": 50_000},
    )
    assert (
        json.dumps([arguments[key] for key in ("double", "dueling", "n_step")])
        == "[true, false, 1]"
    )
    assert arguments["target_update_interval"] is trainer["max_time"] is None
    assert (trainer["max_steps"], trainer["max_epochs"]) == (2000, 100)
    assert trainer["enable_progress_bar"] is False
    assert (config["run"]["name"], config["run"]["log_model"]) == ("50k", True)


def test_json_with_tabs_and_a_recipe_in_capitals(printed):
    mine = {"extends": "CartPole/PPO", "model": {"lr": 1e-5}, "trainer": {"max_steps": "1k"}}
    Path("mine.json").write_text(json.dumps(mine, indent="\t"))
    config = yaml.safe_load(printed("-c mine.json --print_config"))
    assert (config["model"]["init_args"]["lr"], config["trainer"]["max_steps"]) == (1e-5, 1000)


def test_the_other_commands_take_counts_and_a_value_for_a_switch():
    parser = Parser("play", "")
    parser.add_argument("checkpoint")
    parser.add_argument("--steps", type=count)
    parser.add_argument("--thoughts", action="store_true")
    for flags, expected in (
        ("--thoughts", True),
        ("--thoughts 1", True),
        ("--thoughts=false", False),
    ):
        options = parser.read([*flags.split(), "run", "--steps", "2k"])
        assert vars(options) == {"checkpoint": "run", "steps": 2000, "thoughts": expected}


def seed_of(flags, folder):
    main(["fit", *flags.split(), "--run.folder", folder])
    return lit_drl.load(folder).seed


def test_the_seed_given_last_counts():
    assert seed_of(f"{BRIEF} --model.seed 1 --seed 3", "first") == 3
    assert seed_of("-c first/config.yaml --seed 7", "a") == 7
    assert seed_of("--seed 7 -c first", "b") == 3
    drawn = [
        seed_of(f"-c first --seed_everything {n}", f"{n}-{i}") for i, n in enumerate((1, 2, 1))
    ]
    assert drawn[0] == drawn[2] != drawn[1]
    # The command that began a run also resumes it, whichever flag gave the seed.
    for flag in ("--seed_everything", "--seed"):
        assert seed_of(f"--ckpt_path 1-0 {flag} 1 --model.total_timesteps 128", "1-0") == drawn[0]


def test_a_runs_folder_stands_for_its_checkpoint(capsys):
    main(["fit", *BRIEF.split(), "--run.folder", "run"])
    main(["fit", "--ckpt_path", "run", "--model.total_timesteps", "128"])
    assert lit_drl.load("run").timesteps == lit_drl.load("run/last.ckpt").timesteps == 128
    main(["test", "--ckpt_path", "run/", "--trainer.logger", "false"])
    assert "test/return" in capsys.readouterr().out


def test_the_first_help_fits_on_one_screen(printed):
    lines = printed("--help").splitlines()
    assert len(lines) <= 24
    assert "--trainer.precision" in printed("--trainer.help")
    assert all(name in printed("--model.help") for name in ("QLearning", "TQC"))
    assert "--model.clip_range" in printed("-c cartpole/ppo --model.help")


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_modules_help_explains_every_argument_in_under_150_lines(name, printed):
    page, cls = printed(f"--model.help {name.lower()}"), BUILT_IN[name]
    assert len(page.splitlines()) < 150
    for argument in accepted_arguments(cls):
        assert f"--model.{argument}" in page
        assert descriptions(cls).get(argument), argument


def test_every_name_that_we_offer_for_a_peers_is_an_argument():
    known = {name for cls in BUILT_IN.values() for name in accepted_arguments(cls)}
    assert {name for ours, _ in _ARGUMENTS.values() for name in ours.split()} <= known


@pytest.mark.parametrize(
    ("name", "theirs", "message"),
    [
        ("PPO", "n_steps", "called 'rollout_length'"),
        ("DQN", "n_steps", "called 'n_step'"),
        ("PPO", "ent_coef", "called 'entropy_coef'"),
        ("SAC", "ent_coef", "called 'temperature'"),
        ("DQN", "vf_coef", "Nothing in this algorithm corresponds"),
        ("A2C", "device", "Trainer's accelerator"),
    ],
)
def test_python_names_our_argument_for_a_peers(name, theirs, message):
    with pytest.raises(ConfigError, match=message):
        BUILT_IN[name]("CartPole-v1", **{theirs: 1})


def test_a_policys_name_is_explained():
    with pytest.raises(ConfigError, match="Leave 'MlpPolicy' out"):
        lit_drl.PPO("MlpPolicy", gym.make("CartPole-v1"))


def plain_sgd(weights, lr):
    return torch.optim.SGD(weights, lr)


def test_from_recipe_gives_the_module_that_the_command_line_builds():
    Path("mine.yaml").write_text(
        "extends: cartpole/a2c\nmodel:\n  total_timesteps: 64\n  seed: 4\n  eval_episodes: 0\n"
        f"  env_kwargs: {{max_episode_steps: 9}}\n  optimizer: {__name__}.plain_sgd\n"
        "  encoder: {class_path: torch.nn.Linear, init_args: {in_features: 4, out_features: 3}}"
    )
    main(["fit", "-c", "mine.yaml", "--run.folder", "run", "--trainer.logger", "false"])
    assert_same_weights(torch.load("run/last.ckpt")["state_dict"], fit(lit_drl.from_recipe("mine")))
    encoder = torch.nn.Linear(4, 2)
    model = lit_drl.from_recipe("mine", encoder=encoder, env_kwargs={"sutton_barto_reward": True})
    assert model.network.actor.body[0] is encoder
    assert model.source.kwargs == {"max_episode_steps": 9, "sutton_barto_reward": True}
