import pytest
import torch
from torch import nn

from tests.helpers import Batches, fit, small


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
    quick = model.network.in_numpy()
    fit(model, callbacks=[batches])
    observation = batches.seen[-1]["observation"].flatten(0, 1)
    policy, value = model.network(observation)
    monkeypatch.setattr(model.network, "policy", refuse)
    torch.testing.assert_close(quick.policy(observation, None).parameters, policy.parameters)
    torch.testing.assert_close(torch.from_numpy(quick.value(observation)), value)


def test_it_keeps_to_the_action_mask():
    quick, mask = small("PPO").network.in_numpy(), torch.tensor([[True, False], [False, True]])
    assert quick.policy(torch.zeros(2, 4), mask).mode().tolist() == [0, 1]


def test_it_leaves_replaced_weights_to_torch():
    network, observation = small("PPO").network, torch.ones(3, 4)
    quick = network.in_numpy()
    size = sum(weight.numel() for weight in network.parameters())
    nn.utils.vector_to_parameters(torch.linspace(-1, 1, size), network.parameters())
    assert torch.equal(
        quick.policy(observation, None).parameters, network.policy(observation).parameters
    )
    assert quick.value(observation) is None


def test_a_hook_added_later_sees_acting():
    network, seen = small("PPO").network, []
    quick = network.in_numpy()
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
    assert small("PPO", **arguments).network.in_numpy() is None


@pytest.mark.parametrize("name", ["DQN", "TwinDQN", "C51", "QRDQN"])
def test_it_gives_a_q_networks_output_after_updates(name, monkeypatch):
    model = small(name, lr=0.02)
    quick, observation = model.network.in_numpy(), torch.linspace(-1, 1, 12).view(3, 4)
    fit(model)
    expected = model.network(observation)
    monkeypatch.setattr(model.network, "forward", refuse)
    torch.testing.assert_close(quick(observation), expected)


def test_it_leaves_a_large_batch_to_torch():
    network, observation = small("DQN", hidden_sizes=[256, 256]).network, torch.ones(8, 4)
    quick = network.in_numpy()
    assert quick.layers(observation) is None
    assert torch.equal(quick(observation), network(observation))


@pytest.mark.parametrize("switch", ["dueling", "noisy"])
def test_it_is_only_for_a_plain_q_head(switch):
    assert small("DQN", **{switch: True}).network.in_numpy() is None
