from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from lit_drl.functional.shifts import shifted
from lit_drl.networks.inputs import Inputs, Preprocessing
from lit_drl.spaces.observations import ObservationLayout
from tests.helpers import VALUE_BASED, fit, small
from tests.tiny_envs import AnySpaces, TenSteps

IMAGE = Box(0, 255, (1, 9, 12), np.uint8)


@given(st.integers(1, 4), st.integers(1, 7), st.integers(1, 7), st.integers(0, 99))
def test_a_shift_is_a_crop_of_the_image_padded_with_its_edge(channels, height, width, seed):
    rng = np.random.default_rng(seed)
    images, shift = rng.random((3, channels, height, width)), rng.integers(-3, 4, (3, 2))
    padded = np.pad(images, [(0, 0), (0, 0), (3, 3), (3, 3)], mode="edge")
    crops = [
        image[:, 3 - down :, 3 - right :][:, :height, :width]
        for image, (down, right) in zip(padded, shift, strict=True)
    ]
    np.testing.assert_array_equal(shifted(torch.tensor(images), torch.tensor(shift)), crops)


def encoded(layout, observation):
    return torch.from_numpy(layout.encode(observation, batched=False))


def test_the_background_is_taken_off_before_a_shift_and_other_parts_stay():
    layout = ObservationLayout.of(Dict(camera=IMAGE, speed=Box(-1, 1, (2,))))
    inputs = Inputs(layout, Preprocessing(byte_divisor=1.0, subtract_background=True))
    scene = {"camera": np.arange(108, dtype=np.uint8).reshape(1, 9, 12), "speed": [0.5, -1]}
    inputs.set_background(encoded(layout, scene))
    scene["camera"][0, 4, 4] += 100
    seen = inputs(encoded(layout, scene), torch.tensor([[1, -2]]))
    assert seen["camera"].nonzero().tolist() == [[0, 0, 5, 2]]
    assert seen["speed"].tolist() == [[0.5, -1]]


def one_dot():
    image = np.zeros(IMAGE.shape, np.uint8)
    image[0, 4, 6] = 255
    return TenSteps(IMAGE, observation=image)


class DotFinder(nn.Flatten):
    """Keeps how far the dot has moved in each image of each batch."""

    moves = None  # on the class, so that copies share it

    def forward(self, images):
        self.moves.append((images.nonzero()[:, 2:] - torch.tensor([4, 6])).tolist())
        return super().forward(images)


@pytest.mark.parametrize("name", VALUE_BASED)
def test_every_replayed_image_draws_its_own_shift_and_acting_draws_none(name, monkeypatch):
    monkeypatch.setattr(DotFinder, "moves", moves := [])
    fit(small(name, one_dot, encoder=DotFinder(), random_shift=2, epsilon=0))
    acted = {tuple(move) for batch in moves if len(batch) == 2 for move in batch}
    replayed = [batch for batch in moves if len(batch) == 8]
    assert acted == {(0, 0)}
    assert {tuple(move) for batch in replayed for move in batch} == set(
        product(range(-2, 3), repeat=2)
    )
    assert all(len(set(map(tuple, batch))) > 1 for batch in replayed)
    # The networks that choose and evaluate the next action see one picture, the learner another.
    evaluated, *chosen, learned = replayed[: 3 if name in ("TwinDQN", "Rainbow") else 2]
    assert evaluated != learned
    assert all(batch == evaluated for batch in chosen)


def test_a_shift_as_large_as_the_image_is_refused():
    with pytest.raises(ValueError, match=r"random_shift=9 .* 9 pixels a side"):
        small("DQN", partial(AnySpaces, IMAGE, Discrete(2)), random_shift=9)
