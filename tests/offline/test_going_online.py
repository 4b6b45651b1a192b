"""`init_from` a module that learnt from a dataset."""

from functools import cache

import lightning as L
import numpy as np
import pytest
import torch

import lit_drl
from lit_drl.cli.main import main
from lit_drl.errors import CheckpointError
from tests.helpers import SaveAt, actor_of, assert_same_weights, fit, small, weights_of
from tests.tiny_envs import Masked

PENDULUM, CARTPOLE = "Pendulum-v1", "CartPole-v1"


@cache
def source(name, env):
    model = fit(small(name, env, total_timesteps=32))
    with torch.no_grad():
        next(actor_of(model).head.parameters()).normal_()
    return model


def online(name, env, init_from, **arguments):
    usual = {"total_timesteps": 400, "eval_episodes": 0, "seed": 0, "init_from": init_from}
    return getattr(lit_drl, name)(env, **usual | arguments)


@pytest.mark.parametrize(
    ("first", "then", "env"),
    [
        *(("BC", then, PENDULUM) for then in ("PPO", "A2C", "SAC", "TD3", "TQC", "IQL")),
        *(("IQL", then, PENDULUM) for then in ("TRPO", "SAC", "TD3", "BC")),
        ("BC", "PPO", CARTPOLE),
        ("IQL", "REINFORCE", CARTPOLE),
        ("CQL", "DQN", CARTPOLE),
        ("CQL", "TwinDQN", CARTPOLE),
    ],
)
def test_it_acts_as_its_source_and_so_does_its_checkpoint(first, then, env):
    old = source(first, env)
    if then in ("BC", "IQL"):
        new = getattr(lit_drl, then)(old.dataset, init_from=old)
    else:
        new = online(then, env, old)
    observations = old.dataset.observations_at(np.arange(100))
    assert len(np.unique(old.act(observations))) > 1
    np.testing.assert_allclose(new.act(observations), old.act(observations), atol=1e-5)
    checkpoint = {"state_dict": new.state_dict(), "hyper_parameters": dict(new.hparams)}
    new.add_header(checkpoint)
    torch.save(checkpoint, "new.ckpt")
    np.testing.assert_array_equal(lit_drl.load("new.ckpt").act(observations), new.act(observations))


def test_the_values_carry_over_too():
    old, observation = source("IQL", PENDULUM), np.float32([1, 0, 0.3])
    action = torch.from_numpy(old.spaces.action.encode([1.5]))
    expected = old.critics.values(old.encode(observation), action).mean()
    found = online("SAC", PENDULUM, old).q_value(observation, [1.5])
    torch.testing.assert_close(found, expected.detach() * old.reward_moments.deviation)
    old = source("CQL", CARTPOLE)
    expected = old.q_values(np.zeros(4))
    torch.testing.assert_close(online("DQN", CARTPOLE, old).q_values(np.zeros(4)), expected)


@pytest.mark.parametrize(("then", "critic"), [("PPO", "network.critic_body"), ("SAC", "critics")])
def test_the_policy_waits_for_the_critic(then, critic):
    class Changes(L.Callback):
        def on_train_batch_start(self, trainer, module, *_):
            self.before = module.timesteps, [weights_of(each) for each in networks]

        def on_train_batch_end(self, trainer, module, *_):
            pairs = zip(networks, self.before[1], strict=True)
            moved[self.before[0]] = [not torch.equal(weights_of(new), old) for new, old in pairs]

    arguments = {"num_envs": 1, "rollout_length": 10, "total_timesteps": 50, "policy_warmup": 20}
    model = online(then, PENDULUM, source("BC", PENDULUM), **arguments)
    networks, moved = [actor_of(model), model.get_submodule(critic)], {}
    fit(model, callbacks=[Changes()])
    assert moved == {start: [start > 20, True] for start in range(0, 50, 10)}


def test_the_warmup_keeps_a_growing_part_of_each_change():
    def change(**arguments):
        model = small("A2C", optimizer="sgd", lr=0.1, total_timesteps=31, **arguments)
        model.timesteps, before = 30, weights_of(actor_of(model))
        return weights_of(actor_of(fit(model))) - before

    torch.testing.assert_close(change(policy_warmup=24), 0.25 * change())


def test_there_is_no_random_play_first():
    old = source("CQL", CARTPOLE)
    model = online("DQN", CARTPOLE, old, epsilon=0, learning_starts=40, total_timesteps=40)
    fit(model)
    steps = model.loader.latest
    np.testing.assert_array_equal(steps["action"], old.act(steps["observation"]))


def test_cautious_defaults_yield_to_arguments_and_survive_a_resume():
    old = source("CQL", Masked)
    assert online("DQN", Masked, old, epsilon=0.5).epsilon(0) == 0.5
    whole = fit(online("DQN", Masked, old), callbacks=[SaveAt(100)])
    assert (whole.policy_warmup, whole.epsilon(0)) == (40, 0.05)
    assert_same_weights(whole, fit(online("DQN", Masked, None), "middle.ckpt"))


def test_from_the_command_line():
    source("BC", PENDULUM).trainer.save_checkpoint("clone.ckpt")
    flags = "--model PPO --model.init_from clone.ckpt --model.total_timesteps 400 --run.folder run"
    main(["fit", *flags.split(), "--model.env", PENDULUM, "--trainer.logger", "false"])
    tuned = lit_drl.load("run/last.ckpt")
    assert (tuned.policy_warmup, tuned.squash_mean, tuned.activation) == (40, True, "relu")


@pytest.mark.parametrize(
    ("first", "then", "arguments", "message"),
    [
        ("BC", "DQN", {}, "give the dataset as demonstrations"),
        ("CQL", "PPO", {}, "Use CQL, DQN, TwinDQN"),
        ("CQL", "DQN", {"dueling": True}, "dueling"),
        ("BC", "PPO", {"memory": "gru"}, "memory"),
        ("BC", "PPO", {"hidden_sizes": [9]}, "Leave hidden_sizes out"),
    ],
)
def test_other_networks_are_refused(first, then, arguments, message):
    with pytest.raises(CheckpointError, match=message):
        online(then, CARTPOLE, source(first, CARTPOLE), **arguments)
