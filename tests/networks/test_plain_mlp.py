import pickle

import pytest
import torch
from torch import nn

from lit_drl.networks.backprop import Backprop
from lit_drl.networks.plain_mlp import PlainMLP
from tests.helpers import Batches, fit, small, weights_of


def refuse(*_):
    raise AssertionError("torch ran the network")


@pytest.mark.parametrize(
    ("env", "arguments"),
    [
        ("CartPole-v1", {}),
        ("CartPole-v1", {"activation": "relu", "hidden_sizes": [8, 8]}),
        ("CartPole-v1", {"hidden_sizes": []}),
        ("Pendulum-v1", {"normalize_observations": True}),
        ("FrozenLake-v1", {}),
    ],
)
def test_it_gives_the_networks_outputs_after_updates(env, arguments, monkeypatch):
    batches = Batches()
    model = small("A2C", env, lr=0.02, **arguments)
    quick = model.network.shortcut()
    fit(model, callbacks=[batches])
    observation = batches.seen[-1]["observation"].flatten(0, 1)
    policy, value = model.network(observation)
    monkeypatch.setattr(model.network, "policy", refuse)
    torch.testing.assert_close(quick.policy(observation, None).parameters, policy.parameters)
    torch.testing.assert_close(torch.from_numpy(quick.value(observation)), value)


def test_it_keeps_to_the_action_mask():
    quick, mask = small("PPO").network.shortcut(), torch.tensor([[True, False], [False, True]])
    assert quick.policy(torch.zeros(2, 4), mask).mode().tolist() == [0, 1]


def test_it_leaves_replaced_weights_to_torch():
    network, observation = small("PPO").network, torch.ones(3, 4)
    quick = network.shortcut()
    size = sum(weight.numel() for weight in network.parameters())
    nn.utils.vector_to_parameters(torch.linspace(-1, 1, size), network.parameters())
    assert torch.equal(
        quick.policy(observation, None).parameters, network.policy(observation).parameters
    )
    assert quick.value(observation) is None


def test_a_hook_added_later_sees_acting():
    network, seen = small("PPO").network, []
    quick = network.shortcut()
    network.actor.body.register_forward_hook(lambda *_: seen.append("called"))
    quick.policy(torch.zeros(1, 4), None)
    assert seen == ["called"]


@pytest.mark.parametrize(
    "arguments",
    [
        {"shared_network": True},
        {"hidden_sizes": [700, 700]},
        {"encoder": nn.Linear(4, 4), "shared_network": False},
    ],
)
def test_it_is_only_for_small_plain_networks(arguments):
    assert small("PPO", **arguments).network.shortcut() is None


@pytest.mark.parametrize("name", ["DQN", "TwinDQN", "C51", "QRDQN"])
def test_it_gives_a_q_networks_output_after_updates(name, monkeypatch):
    model = small(name, lr=0.02)
    quick, observation = model.network.shortcut(), torch.linspace(-1, 1, 12).view(3, 4)
    fit(model)
    expected = model.network(observation)
    monkeypatch.setattr(model.network, "forward", refuse)
    torch.testing.assert_close(quick(observation), expected)


def test_it_leaves_a_large_batch_to_torch():
    network, observation = small("DQN", hidden_sizes=[256, 256]).network, torch.ones(8, 4)
    quick = network.shortcut()
    assert quick.layers.in_numpy(observation) is None
    assert torch.equal(quick(observation), network(observation))


@pytest.mark.parametrize("switch", ["dueling", "noisy"])
def test_it_is_only_for_a_plain_q_head(switch):
    assert small("DQN", **{switch: True}).network.shortcut() is None


@pytest.fixture
def written_out_passes(monkeypatch):
    calls, forward = [], Backprop.forward
    monkeypatch.setattr(Backprop, "forward", lambda *args: calls.append(1) or forward(*args))
    return calls


@pytest.mark.parametrize(
    ("name", "env", "arguments"),
    [
        ("A2C", "CartPole-v1", {"entropy_coef": 0.1, "max_grad_norm": 0.1}),
        ("PPO", "Pendulum-v1", {"normalize_observations": True}),
        ("PPO", "Taxi-v4", {"activation": "relu"}),
        ("TRPO", "CartPole-v1", {"total_timesteps": 32}),
        ("DQN", "CartPole-v1", {"double": True, "prioritized": True, "max_grad_norm": 0.1}),
        ("DQN", "CartPole-v1", {"hidden_sizes": [256, 256]}),  # too large for NumPy
        ("TwinDQN", "CartPole-v1", {}),
        ("C51", "CartPole-v1", {}),
        ("QRDQN", "CartPole-v1", {}),
    ],
)
def test_a_fit_learns_what_autograd_would(name, env, arguments, written_out_passes, monkeypatch):
    # Unlike Adam, SGD shows a gradient of the wrong scale.
    arguments = {"optimizer": "sgd", "lr": 0.01, "total_timesteps": 64} | arguments
    start = weights_of(small(name, env, **arguments))
    ours = weights_of(fit(small(name, env, **arguments)))
    assert written_out_passes
    monkeypatch.setattr(PlainMLP, "for_update", lambda *_: None)
    theirs = weights_of(fit(small(name, env, **arguments)))
    assert (theirs - start).abs().max() > 1e-4
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["PPO", "DQN"])
def test_a_frozen_weight_stays_as_it_is(name):
    model = small(name)
    frozen, trained = [weight for weight in model.network.parameters() if weight.ndim == 2][:2]
    frozen.requires_grad_(False)
    before = frozen.clone(), trained.clone()
    fit(model)
    assert torch.equal(frozen, before[0])
    assert not torch.equal(trained, before[1])


@pytest.mark.parametrize("register", ["register_hook", "register_post_accumulate_grad_hook"])
def test_a_hook_on_a_weight_sees_every_update(register):
    model, seen = small("DQN"), []
    getattr(model.network.head.actions.weight, register)(lambda _: seen.append(1))
    fit(model)
    assert len(seen) == model.updates > 0


def test_mixed_precision_leaves_updates_to_autograd(written_out_passes):
    assert fit(small("A2C", total_timesteps=32), precision="bf16-mixed").updates > 0
    assert not written_out_passes


def test_a_fitted_module_pickles():
    model = fit(small("A2C", total_timesteps=32))
    assert torch.equal(weights_of(pickle.loads(pickle.dumps(model))), weights_of(model))
