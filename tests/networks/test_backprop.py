import copy
from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from lit_drl.algorithms.base.optimization import GradientClipper
from lit_drl.networks.backprop import Backprop


def twins(sizes=(3, 5, 2), activation=nn.Tanh, scalar=False, seed=0, numpy_rows=4):
    """A network, the passes written out for it, and a copy for autograd."""
    torch.manual_seed(seed)
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), activation())]
    network = nn.Sequential(*layers[:-1])
    return network, Backprop(list(network), scalar, numpy_rows), copy.deepcopy(network)


def gradients(network):
    return [weight.grad for weight in network.parameters()]


@pytest.mark.parametrize("numpy_rows", [0, 100])
@given(
    sizes=st.lists(st.integers(1, 9), min_size=2, max_size=5),
    rows=st.integers(1, 6),
    activation=st.sampled_from([nn.Tanh, nn.ReLU]),
    scalar=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_both_passes_agree_with_autograd(numpy_rows, sizes, rows, activation, scalar, seed):
    sizes = [*sizes[:-1], 1] if scalar else sizes
    network, backprop, reference = twins(sizes, activation, scalar, seed, numpy_rows)
    features = torch.randn(rows, sizes[0])
    output = backprop.forward(features)
    expected = reference(features).squeeze(1) if scalar else reference(features)
    output.sin().sum().backward()
    expected.sin().sum().backward()
    torch.testing.assert_close(output, expected)
    torch.testing.assert_close(gradients(network), gradients(reference))


@pytest.mark.parametrize("passes", ["ours ours", "ours autograd", "autograd ours"])
@pytest.mark.parametrize("in_one_loss", [True, False])
@pytest.mark.parametrize("numpy_rows", [0, 100])
def test_gradients_add_up(passes, in_one_loss, numpy_rows):
    network, backprop, reference = twins(numpy_rows=numpy_rows)
    batches, forward = torch.randn(2, 4, 3), {"ours": backprop.forward, "autograd": network}
    outputs = [forward[name](batch) for name, batch in zip(passes.split(), batches, strict=True)]
    losses = [output.square().sum() for output in outputs]
    for loss in [sum(losses)] if in_one_loss else losses:
        loss.backward()
    reference(batches).square().sum().backward()
    torch.testing.assert_close(gradients(network), gradients(reference))


@pytest.mark.parametrize("set_to_none", [True, False])
def test_zero_grad_forgets_the_last_pass(set_to_none):
    network, backprop, reference = twins()
    for batch in torch.randn(2, 4, 3):
        network.zero_grad(set_to_none)
        backprop.forward(batch).sum().backward()
    reference(batch).sum().backward()
    torch.testing.assert_close(gradients(network), gradients(reference))


@pytest.mark.parametrize("max_norm", [0.01, 1e6])
@pytest.mark.parametrize("case", ["ours", "autograd", "another weight"])
def test_clipping_agrees_with_torch(case, max_norm):
    network, backprop, reference = twins()
    features = torch.randn(4, 3)
    (network if case == "autograd" else backprop.forward)(features).sum().backward()
    reference(features).sum().backward()
    if case == "another weight":
        for each in (network, reference):
            each.extra = nn.Parameter(torch.zeros(2))
            each.extra.grad = torch.tensor([3.0, 4.0])
    GradientClipper(list(network.parameters()), max_norm, [backprop])()
    nn.utils.clip_grad_norm_(reference.parameters(), max_norm)
    torch.testing.assert_close(gradients(network), gradients(reference), rtol=1e-4, atol=1e-9)
