import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import lit_drl
from lit_drl.cli.main import main
from lit_drl.errors import CheckpointError, ConfigError
from tests.helpers import GRU, ROOT, SaveAt, assert_same_weights, fit, small
from tests.tiny_envs import Codes
from tests.untidy_envs import Dial

FORMATS = ROOT / "tests/formats"


def trained(name, **arguments):
    model = fit(small(name, total_timesteps=64, **arguments))
    model.trainer.save_checkpoint("source/last.ckpt")
    return model


def online(model):
    state = model.state_dict()
    return {key: x for key, x in state.items() if "target" not in key and key != "_extra_state"}


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("QLearning", {}),
        ("TwinDQN", {"dueling": True, "dueling_center": "max", "activation": "tanh"}),
        ("Rainbow", {"noisy": False}),
        ("PPO", GRU),
        ("REINFORCE", {"baseline": "value"}),
        ("TQC", {"num_quantiles": 4, "num_critics": 3}),
        ("XQC", {"num_critics": 3}),
        ("TD3", {"normalize_observations": False}),
    ],
)
def test_a_new_run_has_the_weights_and_statistics_and_nothing_else(name, arguments):
    source = trained(name, **arguments)
    for given in (source, "source", Path("source/last.ckpt")):
        model = type(source)(source.env, init_from=given)
        assert_same_weights(online(model), online(source))
        assert (model.timesteps, model.updates, model.total_timesteps) == (0, 0, 100_000)
        assert arguments.items() <= model.hparams.items()
        for target, network in model.target_networks._pairs():
            assert_same_weights(target, network)
    assert not {x.data_ptr() for x in source.parameters()} & {
        x.data_ptr() for x in type(source)(source.env, init_from=source).parameters()
    }


@pytest.mark.parametrize("name", ["DQN", "PPO", "SAC"])
def test_a_fine_tuned_run_resumes_exactly_and_loads_without_its_source(name):
    source = trained(name, activation="tanh")
    model = small(name, init_from="source", total_timesteps=96, freeze_statistics=True)
    fit(model, callbacks=[SaveAt(32)])
    shutil.rmtree("source")
    assert_same_weights(model, fit(type(model)(model.env), "middle.ckpt"))
    assert_same_weights(model, fit(lit_drl.load("middle.ckpt"), "middle.ckpt"))
    for key, before in online(source).items():
        if "moments" in key or key.endswith("head.weight"):
            assert torch.equal(before, model.state_dict()[key]) == ("moments" in key)


@pytest.mark.parametrize(
    ("file", "env"),
    [
        ("v1/Rainbow", None),
        ("v1-envs/codes", Codes),
        ("v2/SAC", None),
        ("v2-defaults/DQN", Dial),
        ("v2-defaults/REINFORCE", Dial),
    ],
)
def test_a_checkpoint_of_an_older_edition_gives_networks_that_are_built_as_it_was(file, env):
    def answer(model):
        if hasattr(model, "q_value"):
            return model.q_value(observation, model.act(observation))
        return getattr(model, "q_values", getattr(model, "value", None))(observation)

    old = lit_drl.load(path := FORMATS / f"{file}.ckpt")
    arguments = {"env_kwargs": old.env_kwargs, "total_timesteps": 8, "eval_episodes": 0}
    model = type(old)(env or old.env, init_from=path, num_envs=1, **arguments)
    observation = model.source.make().reset(seed=0)[0]
    assert torch.equal(answer(model), answer(old))
    fit(model).trainer.save_checkpoint("new.ckpt")
    assert torch.equal(answer(lit_drl.load("new.ckpt")), answer(model))


def test_a_guessed_support_is_not_guessed_again():
    source = small("C51", v_min=-10, v_max=10)
    wrappers = [{"class_path": "ClipReward", "init_args": {"min_reward": 3}}]
    model = lit_drl.C51("CartPole-v1", wrappers=wrappers, init_from=source, total_timesteps=64)
    model.eval_episodes = 0
    assert (fit(model).v_min, model.v_max) == (-10, 10)


def test_another_algorithm_with_the_same_networks_can_start_from_it():
    source = trained("A2C")
    assert_same_weights(online(lit_drl.TRPO("CartPole-v1", init_from="source")), online(source))


@pytest.mark.parametrize(
    ("source", "name", "arguments", "message"),
    [
        ("DQN", "DQN", {"hidden_sizes": [8]}, r"it has hidden_sizes=\[16\], not \[8\]"),
        ("DQN", "DQN", {"activation": "tanh"}, "it has activation='relu', not 'tanh'"),
        ("DQN", "DQN", {"encoder": nn.Identity()}, "it has encoder=None, not Identity"),
        ("Rainbow", "Rainbow", {"dueling_center": "max"}, "dueling_center='mean', not 'max'"),
        ("C51", "C51", {"v_max": 5}, "it has v_max=20, not 5"),
        ("DQN", "DQN", {"env": "Acrobot-v1"}, r"vector \[4\].* but Acrobot-v1 has"),
        ("C51", "QRDQN", {"num_quantiles": 11}, "networks of C51, which QRDQN cannot use"),
        ("REINFORCE", "PPO", {}, r"critic_body\S+ is absent there"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(source, name, arguments, message):
    with pytest.raises(CheckpointError, match=message):
        small(name, init_from=small(source), **arguments)


def test_what_is_no_agent_is_refused():
    with pytest.raises(ConfigError, match=r"init_from takes .* not Linear"):
        small("DQN", init_from=nn.Linear(1, 1))
    with pytest.raises(CheckpointError, match="no file nowhere"):
        small("DQN", init_from="nowhere")


def test_an_encoder_is_copied_from_a_module_and_asked_for_with_a_file():
    source = trained("DQN", encoder=nn.Linear(4, 3))
    model = lit_drl.DQN("CartPole-v1", init_from=source)
    assert model.network.body[0] is not source.network.body[0]
    with pytest.raises(CheckpointError, match="Give encoder again"):
        lit_drl.DQN("CartPole-v1", init_from="source")
    again = lit_drl.DQN("CartPole-v1", init_from="source", encoder=nn.Linear(4, 3))
    for each in (model, again):
        assert_same_weights(online(each), online(source))


def test_the_layers_that_a_subclass_adds_or_replaces_get_their_weights():
    class Mine(lit_drl.DQN):
        def __init__(self, env, **arguments):
            super().__init__(env, **arguments)
            self.network.head.actions, self.extra = nn.Linear(128, 2), nn.Linear(1, 1)

    source = Mine("CartPole-v1")
    model = Mine("CartPole-v1", init_from=source)
    assert torch.equal(model.q_values(np.ones(4)), source.q_values(np.ones(4)))
    assert_same_weights(online(model), online(source))
    assert_same_weights(model.target, model.network)


def test_the_command_line_fine_tunes_and_resumes_without_the_source():
    source = trained("QRDQN", dueling=True, num_quantiles=3, activation="tanh")
    flags = "--model QRDQN --model.env CartPole-v1 --model.init_from source --run.folder run"
    flags += " --model.total_timesteps 8 --model.eval_episodes 0 --model.freeze_statistics true"
    main(["fit", *flags.split(), "--model.lr", "0", "--trainer.logger", "false"])
    shutil.rmtree("source")
    main(["fit", "--ckpt_path", "run", "--model.total_timesteps", "100"])
    model = lit_drl.load("run")
    assert (model.timesteps, model.hparams["init_from"]) == (128, "source")
    assert torch.equal(model.q_values(np.ones(4)), source.q_values(np.ones(4)))
    with pytest.raises(CheckpointError, match="cannot change init_from"):
        fit(lit_drl.QRDQN("CartPole-v1", init_from="run"), "run/last.ckpt")
