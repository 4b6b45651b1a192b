"""Compressed frames change nothing but the memory that they take."""

import numpy as np
import pytest

from lit_drl.data.compressed_storage import CompressedFrames, CompressedStorage
from tests.helpers import SaveAt, assert_same_weights, fit, small


def test_frames_come_back_as_they_were_written():
    rng, frames = np.random.default_rng(0), CompressedFrames((5, 7))
    plain = np.zeros((40, 5, 7), np.uint8)
    frames.enlarge(len(plain))
    for _ in range(30):
        index = rng.choice(len(plain), 3, replace=False)
        frames[index] = plain[index] = rng.integers(
            rng.choice([1, 2, 256]), size=(3, 5, 7), dtype="u1"
        )
        for wanted in rng.integers(len(plain), size=(2, 6, 4)):
            np.testing.assert_array_equal(frames[wanted], plain[wanted])
    np.testing.assert_array_equal(frames[7], plain[7])


@pytest.mark.parametrize("stack", [1, 4])
@pytest.mark.wide(one_in=2)
def test_a_fit_and_its_resume_are_those_of_a_plain_buffer(monkeypatch, stack):
    def build():
        game = {"frame_size": 42, "max_episode_steps": 20, "frame_stack": stack}
        arguments = {"env_kwargs": game, "encoder": "fast", "n_step": 3, "buffer_size": 60}
        return small("DQN", "ALE/Breakout-v5", total_timesteps=128, **arguments)

    plain = fit(build(), callbacks=[SaveAt(80, "plain.ckpt")])
    monkeypatch.setattr("lit_drl.training.replay.LARGEST_UNCOMPRESSED_BYTES", 0)
    compressed = fit(build(), callbacks=[SaveAt(80)])
    assert type(compressed.loader.storage) is CompressedStorage is not type(plain.loader.storage)
    for other in (compressed, fit(build(), "middle.ckpt"), fit(build(), "plain.ckpt")):
        assert_same_weights(other, plain)


def test_a_large_buffer_needs_a_fifth_of_the_memory(monkeypatch):
    monkeypatch.setattr("lit_drl.data.replay._available_memory", lambda: 10**9)
    with pytest.raises(ValueError, match=r"needs 1\.4 GB"):
        fit(small("DQN", "ALE/Pong-v5", buffer_size=10**6, total_timesteps=10**6))
