import math

import gymnasium as gym
import pytest
import torch

from lit_drl import q_value_iteration
from lit_drl.errors import ConfigError
from lit_drl.functional.policy import clipped_surrogate
from lit_drl.functional.schedules import parse_schedule
from lit_drl.functional.td import greedy_action, importance_weights
from lit_drl.functional.trust_region import conjugate_gradients, step_within
from tests.tiny_envs import STOCHASTIC


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (0.3, [0.3, 0.3, 0.3]),
        ({"start": 1, "end": 0}, [1, 0.5, 0]),
        ({"start": 0.4, "end": 1, "fraction": 0.25}, [0.4, 1, 1]),
        ({"start": 1, "end": 0, "timesteps": 2000}, [1, 0.75, 0.5]),
        (
            {"schedule": "exponential", "start": 1, "end": 0.01, "timesteps": 500},
            [1, 0.01 + 0.99 / math.e, 0.01 + 0.99 / math.e**2],
        ),
    ],
)
def test_schedules(schedule, expected):
    parsed = parse_schedule("x", schedule)
    parsed.stretch_to(1000)
    assert list(map(parsed, (0, 500, 1000))) == pytest.approx(expected)


def test_greedy_action_keeps_to_the_mask():
    q_values, mask = torch.tensor([[9.0, -5.0, -2.0]]), torch.tensor([[False, True, True]])
    assert (greedy_action(q_values, None), greedy_action(q_values, mask)) == (0, 2)


def test_importance_weights_follow_the_definition():
    priority, stored = torch.tensor([1.0, 4.0, 5.0]), 20
    weights = (stored * priority / 37) ** -0.6
    torch.testing.assert_close(importance_weights(priority, 0.6), weights / weights.max())


@pytest.mark.parametrize(
    ("ratio", "advantage", "expected"), [(1.5, 2, 2.4), (1.5, -2, -3), (0.5, 2, 1), (0.5, -2, -1.6)]
)
def test_clipping_only_ever_lowers_the_surrogate(ratio, advantage, expected):
    actual = clipped_surrogate(torch.tensor([ratio]), torch.tensor([advantage]), 0.2)
    assert float(actual) == pytest.approx(expected)


def test_a_zero_gradient_gives_a_zero_step():
    direction = conjugate_gradients(lambda v: 2 * v, torch.zeros(3), 10)
    assert step_within(direction, lambda v: 2 * v, 0.01).tolist() == [0, 0, 0]


def test_q_value_iteration_on_paper():
    assert q_value_iteration(STOCHASTIC, 0.5).flatten().tolist() == pytest.approx(
        [0.5, 0.2, 1, 0.5]
    )
    assert q_value_iteration(gym.make("CliffWalking-v1").unwrapped.P, 1.0)[36].max() == -13


def test_q_value_iteration_refuses_what_has_no_answer():
    with pytest.raises(ConfigError, match="did not converge"):
        q_value_iteration({0: {0: [(1.0, 0, 1.0, False)]}}, 1.0, max_sweeps=50)
    with pytest.raises(ConfigError, match=r"table\[0\]\[0\]"):
        q_value_iteration({0: {0: [(0.5, 0, 1.0, True)]}}, 0.9)
