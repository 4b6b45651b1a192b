import numpy as np
import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torchrl.collectors import Collector
from torchrl.data import ReplayBuffer

from lit_drl.data.samplers import PrioritizedSampler, UniformSampler
from lit_drl.data.storage import TransitionStorage
from lit_drl.data.sum_tree import SumTree
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.parts import Part
from tests.helpers import Batches, fit, small
from tests.tiny_envs import Counter

GAMMA = 0.9


def spaces_of(shape, dtype):
    layout = ObservationLayout((Part((), "vector", shape, dtype),))
    return Spaces(layout, ActionLayout("discrete", (), "int64", (0,), (1,)))


def history_of_one_env(rng, steps, stack):
    """Every frame is unique. A new stack is blank but for its newest frame, as ALE's is."""

    def pushed(frames):
        return [*frames[1:], float(rng.integers(1, 2**23))]

    history, frames = [], pushed([0.0] * stack)
    for _ in range(steps):
        ending = rng.choice(["none", "none", "none", "terminated", "truncated", "life"])
        after = pushed(frames)
        history.append(
            {
                "observation": np.float32(frames),
                "next_observation": np.float32(after),
                "action": rng.integers(2**40),
                "reward": np.float32(rng.normal()),
                "terminated": ending in ("terminated", "life"),
                "done": ending != "none",
                "restarted": ending in ("terminated", "truncated"),
            }
        )
        frames = pushed([0.0] * stack) if history[-1]["restarted"] else after
    return history


def filled_buffer(histories, steps, rollout, capacity, stack, n_step, alpha=None, clip=False):
    storage = TransitionStorage(
        spaces_of((stack,), "float32"), capacity, len(histories), stack, n_step, GAMMA
    )
    storage.allocate()
    rng = np.random.default_rng(0)
    sampler = (
        UniformSampler(rng) if alpha is None else PrioritizedSampler(rng, storage, alpha, clip)
    )
    buffer = ReplayBuffer(storage=storage, sampler=sampler, collate_fn=lambda batch: batch)
    for start in range(0, steps, rollout):
        append(buffer, histories, start, start + rollout)
    return buffer


def append(buffer, histories, start, stop):
    rows = [history[t] for t in range(start, stop) for history in histories]
    buffer.extend({key: np.array([row[key] for row in rows]) for key in rows[0]})


@given(
    seed=st.integers(0, 1000),
    envs=st.integers(1, 3),
    rollout=st.integers(1, 5),
    rollouts=st.integers(4, 14),
    kept=st.integers(5, 12),
    stack=st.sampled_from([1, 2, 4]),
    n_step=st.integers(1, 4),
    alpha=st.sampled_from([None, 0.5]),
)
def test_every_sample_equals_a_plain_loop_over_the_history(
    seed, envs, rollout, rollouts, kept, stack, n_step, alpha
):
    rng, steps = np.random.default_rng(seed), rollout * rollouts
    histories = [history_of_one_env(rng, steps, stack) for _ in range(envs)]
    buffer = filled_buffer(histories, steps, rollout, kept * envs, stack, n_step, alpha)
    expected = {}
    for history in histories:
        for start in range(max(0, steps - kept), steps - n_step + 1):
            reward = 0.0
            for k, step in enumerate(history[start : start + n_step]):
                reward += GAMMA**k * step["reward"]
                if step["done"]:
                    break
            discount = 0 if step["terminated"] else GAMMA ** (k + 1)
            first = history[start]
            expected[first["action"]] = (
                [*first["observation"], *step["next_observation"]],
                reward,
                discount,
            )
    batch = buffer.sample(1000)
    assert set(batch["action"].tolist()) == expected.keys()
    assert len(buffer) == len(expected)
    frames, rewards, discounts = zip(*map(expected.get, batch["action"].tolist()), strict=True)
    assert np.array_equal(torch.cat([batch["observation"], batch["next_observation"]], 1), frames)
    np.testing.assert_allclose(batch["reward"], rewards, atol=1e-5)
    np.testing.assert_allclose(batch["discount"], discounts, atol=1e-6)
    assert len(buffer.storage.finals) <= buffer.storage.max_size


def test_stacks_rebuilt_from_replay_equal_what_the_policy_saw_on_the_emulator():
    options = {"max_episode_steps": 45, "episodic_life": True, "frame_size": 42}
    model = small(
        "DQN",
        "BreakoutNoFrameskip-v4",
        env_kwargs=options,
        buffer_size=120,
        total_timesteps=400,
        updates_per_rollout=1,
    )
    seen, explore = [], model.explore
    model.explore = lambda observation, mask: (
        seen.append(observation.clone()),
        explore(observation, mask),
    )[1]
    storage = fit(model).loader.storage
    ready = storage.ready_rows()
    batch = storage.get(storage.indices(ready.start, ready.stop))
    assert ready.start > storage.rows, "the ring has wrapped"
    assert torch.equal(batch["observation"], torch.cat(seen[ready.start :]))
    assert torch.equal(batch["next_observation"][:, :-1], batch["observation"][:, 1:])
    assert (batch["observation"][:, 0] == 0).all((1, 2)).any(), "a game began"
    assert (batch["discount"] == 0).any(), "a life was lost"


def test_n_step_transitions_in_a_real_fit_stay_within_their_episode():
    batches = Batches()
    model = fit(small("DQN", Counter, n_step=3, num_envs=3, gamma=0.5), callbacks=[batches])
    batch = torch.cat([batch for batch in batches.seen if len(batch)])
    (tag, start), (next_tag, end) = batch["observation"].T, batch["next_observation"].T
    assert torch.equal(tag, next_tag)
    assert set((end - start).tolist()) == {1, 2, 3}
    rewards = sum(0.5**k * (start + k + 1) * (start + k < end) for k in range(3))
    assert torch.equal(batch["reward"], rewards)
    assert isinstance(model.loader.buffer, ReplayBuffer)
    assert isinstance(model.train_dataloader().collector, Collector)


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
@pytest.mark.parametrize("clip", [False, True])
def test_sampling_follows_priority_to_the_alpha_and_new_transitions_come_first(alpha, clip):
    histories = [history_of_one_env(np.random.default_rng(0), 5, 1)]
    buffer = filled_buffer(histories, 4, 1, 10, 1, 1, alpha, clip)
    buffer.update_priority(torch.arange(4), torch.tensor([0.1, 0.5, 4.0, 2.0]))
    append(buffer, histories, 4, 5)
    weights = np.array([0.1, 0.5, 1, 1, 1] if clip else [0.1, 0.5, 4, 2, 4]) ** alpha
    batch, info = buffer.sample(100_000, return_info=True)
    np.testing.assert_allclose(
        np.bincount(batch["index"]) / 100_000, weights / weights.sum(), atol=0.006
    )
    np.testing.assert_allclose(info["priority"], weights[batch["index"]], rtol=1e-6)


@pytest.mark.parametrize("size", [1, 32, 33, 40_000])
def test_a_sum_tree_of_any_depth_samples_its_weights_alone(size):
    tree, rng = SumTree(size), np.random.default_rng(0)
    tree.set(np.arange(size), 1e9)
    tree.set(np.arange(size), 0.0)
    index = np.unique([0, size // 2, size - 1])
    weights = np.arange(1.0, len(index) + 1)
    tree.set(index, weights)
    values, counts = np.unique(tree.sample(50_000, rng), return_counts=True)
    assert values.tolist() == index.tolist()
    np.testing.assert_allclose(counts / 50_000, weights / weights.sum(), atol=0.01)


def test_a_million_atari_transitions_fit_the_bound_and_take_memory_only_as_they_come():
    storage = TransitionStorage(spaces_of((4, 84, 84), "uint8"), 1_000_000, 8, 4, 1, GAMMA)
    before = psutil.Process().memory_info().rss
    storage.allocate()
    assert psutil.Process().memory_info().rss - before < 50e6
    assert sum(column.nbytes for column in storage.columns.values()) < 7.1e9
