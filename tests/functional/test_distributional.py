import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sb3_contrib.common.utils import quantile_huber_loss

from lit_drl.functional.distributional import categorical_loss, project, quantile_loss

seeds, atom_counts = st.integers(0, 1000), st.integers(2, 7)
# Whole and half rewards land on atoms exactly, and large ones are clamped.
rewards = st.sampled_from([-100.0, -1.0, -0.5, 0.0, 1.0, 2.0, 100.0]) | st.floats(-4, 4)
discounts = st.sampled_from([0.0, 1.0, 0.9, 0.9**2, 0.9**3])


def normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@given(seeds, atom_counts, st.data())
def test_projection_agrees_with_a_loop(seed, atoms, data):
    batch = data.draw(st.sampled_from([1, 3, atoms]))
    steps = data.draw(st.lists(st.tuples(rewards, discounts), min_size=batch, max_size=batch))
    support, probabilities = (
        [float(z - 2) for z in range(atoms)],
        normal(seed, batch, atoms).softmax(-1),
    )
    values = [[reward + discount * z for z in support] for reward, discount in steps]
    expected = torch.zeros_like(probabilities)
    for row in range(batch):
        for value, probability in zip(values[row], probabilities[row], strict=True):
            clamped = min(max(value, support[0]), support[-1])
            for atom, z in enumerate(support):
                expected[row, atom] += probability * max(0, 1 - abs(clamped - z))
    actual = project(
        torch.tensor(values, dtype=torch.float64), probabilities, support[0], support[-1]
    )
    torch.testing.assert_close(actual, expected)


def test_projection_on_paper():
    values, probabilities = torch.tensor([[-3.0, 1.0, 7.5]]), torch.tensor([[0.2, 0.5, 0.3]])
    assert project(values, probabilities, 0, 10)[0].tolist() == pytest.approx([0.6, 0.25, 0.15])


@given(seeds, atom_counts)
def test_categorical_loss_is_the_kl(seed, atoms):
    logits, target = normal(seed, atoms, atoms), normal(seed + 1, atoms, atoms).softmax(-1)
    target[0] = torch.eye(atoms)[0]
    expected = []
    for row, wanted in zip(logits.tolist(), target.tolist(), strict=True):
        total = sum(map(math.exp, row))
        pairs = zip(row, wanted, strict=True)
        expected.append(sum(p * math.log(p * total / math.exp(x)) for x, p in pairs if p))
    assert categorical_loss(logits, target).tolist() == pytest.approx(expected)


@given(seeds, atom_counts, st.booleans(), st.data())
def test_quantile_loss_and_its_gradient_agree_with_a_loop(seed, size, huber, data):
    batch = data.draw(st.sampled_from([1, size]))
    quantiles, target = (
        normal(seed, batch, size).requires_grad_(),
        2 * normal(seed + 1, batch, size),
    )
    expected = torch.zeros(batch, dtype=torch.float64)
    for row in range(batch):
        for i in range(size):
            for y in target[row]:
                u = y - quantiles[row, i]
                cost = (u**2 / 2 if abs(u) <= 1 else abs(u) - 0.5) if huber else abs(u)
                expected[row] += abs((i + 0.5) / size - float(u < 0)) * cost / size
    actual, weights = quantile_loss(quantiles, target, huber), normal(seed + 2, batch)
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(x, quantiles, weights) for x in (actual, expected))
    )


@given(seeds, atom_counts)
def test_quantile_huber_loss_agrees_with_sb3_contrib(seed, size):
    quantiles, target = normal(seed, 4, size).float(), 2 * normal(seed + 1, 4, size).float()
    expected = quantile_huber_loss(quantiles, target, sum_over_quantiles=True)
    torch.testing.assert_close(quantile_loss(quantiles, target, True).mean(), expected)


def test_the_pinball_loss_is_flat_at_the_true_quantiles_and_not_at_their_mirror():
    samples = torch.arange(100.0)[None]
    for values, is_flat in (([24.5, 74.5], True), ([74.5, 24.5], False)):
        quantiles = torch.tensor([values], requires_grad=True)
        quantile_loss(quantiles, samples, huber=False).backward()
        assert (quantiles.grad.abs().max() < 1e-6) == is_flat
