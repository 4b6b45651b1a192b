import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torchrl.objectives.value.functional import generalized_advantage_estimate

from lit_drl.functional import returns
from lit_drl.functional.td import td_target

ending = st.sampled_from([None, None, None, "terminated", "truncated"])
number = st.floats(-5, 5)
rollouts = st.lists(st.tuples(number, number, ending), min_size=1, max_size=20)
unit = st.sampled_from([0.0, 0.3, 0.95, 1.0])


class Rollout:
    def __init__(self, steps, gamma):
        reward, value, self.endings = zip(*steps, strict=True)
        self.gamma = gamma
        self.reward, self.value = torch.tensor([reward, value], dtype=torch.float64)
        self.done = torch.tensor([end is not None for end in self.endings])
        self.terminated = torch.tensor([end == "terminated" for end in self.endings])
        self.next_value = torch.where(self.done, 7.0, self.value.roll(-1))
        self.td_error = (
            td_target(self.reward, gamma * (~self.terminated).double(), self.next_value)
            - self.value
        ).numpy()

    def n_step_advantages(self, start):
        """For n = 1, 2, ... as far as the episode and the rollout go, from the definition."""
        advantages, rewards = [], 0.0
        for k, t in enumerate(range(start, len(self.reward))):
            rewards += self.gamma**k * self.reward[t]
            tail = 0 if self.terminated[t] else self.gamma ** (k + 1) * self.next_value[t]
            advantages.append(float(rewards + tail - self.value[start]))
            if self.done[t]:
                break
        return advantages


@given(rollouts, unit, unit)
def test_gae_is_the_mixture_of_n_step_advantages(steps, gamma, lam):
    rollout, expected = Rollout(steps, gamma), []
    for t in range(len(steps)):
        *shorter, longest = rollout.n_step_advantages(t)
        mixture = sum((1 - lam) * lam**n * advantage for n, advantage in enumerate(shorter))
        expected.append(mixture + lam ** len(shorter) * longest)
    actual = returns.gae(rollout.td_error, rollout.done.numpy(), gamma, lam)
    assert actual.tolist() == pytest.approx(expected, abs=1e-9)


@given(rollouts, unit, unit)
def test_gae_agrees_with_torchrl(steps, gamma, lam):
    r = Rollout(steps, gamma)
    columns = (x[:, None] for x in (r.value, r.next_value, r.reward, r.done, r.terminated))
    expected, _ = generalized_advantage_estimate(gamma, lam, *columns)
    actual = returns.gae(r.td_error, r.done.numpy(), gamma, lam)
    np.testing.assert_allclose(actual, expected[:, 0].numpy(), atol=1e-4, rtol=1e-5)


@given(rollouts, unit, unit)
def test_normalized_gae_is_the_papers_weighted_mean(steps, gamma, lam):
    rollout, expected = Rollout(steps, gamma), []
    for t in range(len(steps)):
        advantages = rollout.n_step_advantages(t)
        weighted = sum(lam**n * advantage for n, advantage in enumerate(advantages))
        expected.append(weighted / sum(lam**n for n in range(len(advantages))))
    actual = returns.normalized_gae(rollout.td_error, rollout.done.numpy(), gamma, lam)
    assert actual.tolist() == pytest.approx(expected, abs=1e-9)


@given(rollouts, unit, st.integers(1, 25))
def test_n_step_advantage(steps, gamma, n):
    rollout = Rollout(steps, gamma)
    expected = [rollout.n_step_advantages(t)[:n][-1] for t in range(len(steps))]
    actual = returns.n_step_advantage(rollout.td_error, rollout.done.numpy(), gamma, n)
    assert actual.tolist() == pytest.approx(expected, abs=1e-9)


def test_envs_do_not_mix():
    errors, done = np.array([[1.0, 2.0], [10.0, 20.0]]), np.array([[0, 0], [1, 0]], dtype=bool)
    assert returns.gae(errors, done, 0.5, 1).tolist() == [[2, 2], [10, 20]]


@pytest.mark.parametrize(
    ("estimator", "setting"),
    [(returns.gae, 0.9), (returns.normalized_gae, 0.9), (returns.n_step_advantage, 2)],
)
def test_advantages_keep_the_dtype_and_leave_their_input_alone(estimator, setting):
    errors = np.ones((2, 3), dtype=np.float32)
    assert estimator(errors, np.zeros((2, 3), dtype=bool), 0.9, setting).dtype == np.float32
    assert (errors == 1).all()


def test_steps_into_episode():
    done = torch.tensor([[0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 1, 0]]).bool()
    assert returns.steps_into_episode(done).tolist() == [[0, 1, 2, 0, 0, 1], [0, 1, 2, 3, 4, 0]]


def test_explained_variance():
    target = torch.tensor([0.0, 2.0])
    assert returns.explained_variance(target / 2, target) == 0.75
    assert returns.explained_variance(target, torch.ones(2)) == 0
