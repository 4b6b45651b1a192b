import copy

import pytest
import torch
from torch import nn

from lit_drl.algorithms.base.optimization import FusedAdam, GradientClipper


def twins(width):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, width))
    return network, copy.deepcopy(network)


def backward(network):
    network.zero_grad()
    network(torch.ones(2, 3)).square().sum().backward()


@pytest.mark.parametrize("width", [4, 200])
@pytest.mark.parametrize("max_norm", [0.01, 1e6])
def test_clipping_agrees_with_torch(width, max_norm):
    ours, theirs = twins(width)
    backward(ours)
    backward(theirs)
    GradientClipper(list(ours.parameters()), max_norm)()
    nn.utils.clip_grad_norm_(theirs.parameters(), max_norm)
    for mine, reference in zip(ours.parameters(), theirs.parameters(), strict=True):
        torch.testing.assert_close(mine.grad, reference.grad, rtol=1e-5, atol=0)


def test_quick_and_ordinary_adam_steps_mix_across_a_reload():
    ours, theirs = twins(4)
    quick = FusedAdam(list(ours.parameters()), lr=0.1)
    reference = torch.optim.Adam(theirs.parameters(), lr=0.1, fused=True)
    for step in range(8):
        backward(ours)
        backward(theirs)
        if step == 5:
            quick.load_state_dict(copy.deepcopy(quick.state_dict()))
        (quick.step if step == 3 else quick.quick_step)()
        reference.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)
