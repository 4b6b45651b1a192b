"""What Lightning and torch promise of any LightningModule."""

import io
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import lightning as L
import numpy as np
import pytest
import torch

import lit_drl
from benchmarks.learning import quiet_trainer
from lit_drl.errors import CheckpointError, ConfigError
from tests.helpers import ALL, GRU, OFFLINE, SaveAt, assert_same_weights, fit, small
from tests.tiny_envs import Masked


@pytest.mark.parametrize("name", ALL + OFFLINE)
@pytest.mark.wide(one_in=4)
def test_a_trace_acts_as_the_module_does_on_another_batch(name):
    model, file = fit(small(name, total_timesteps=64)), io.BytesIO()
    observations = torch.randint(500, (5,)) if name == "QLearning" else torch.randn(5, 4)
    torch.jit.save(model.to_torchscript(method="trace", example_inputs=observations[:1]), file)
    loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    torch.testing.assert_close(loaded(observations), model(observations))


def test_a_trace_without_an_example_takes_masks_and_memory():
    model = fit(small("PPO", Masked, **GRU))
    inputs = (
        torch.rand(3, 1),
        torch.eye(4)[:3].bool(),
        torch.rand(3, model.memory_width),
        torch.rand(3),
    )
    torch.testing.assert_close(model.to_torchscript(method="trace")(*inputs), model(*inputs))


def test_scripting_points_to_what_works():
    with pytest.raises(ConfigError, match=r"method='trace'.*ONNX"):
        small("PPO").to_torchscript()


@pytest.mark.parametrize("name", ALL + OFFLINE)
def test_no_property_of_ours_raises_under_hasattr(name):
    model = small(name)
    ours = set(dir(model)) - set(dir(L.LightningModule))
    assert {each for each in ours if not hasattr(model, each)} == {"loader"}


def test_lightnings_own_guards_stay():
    model = fit(small("A2C", total_timesteps=16), callbacks=[SaveAt(16)])
    with pytest.raises(TypeError, match="cannot be called on an instance"):
        model.load_from_checkpoint("middle.ckpt")
    with pytest.raises(TypeError, match="storage_options"):
        model.trainer.save_checkpoint("other.ckpt", storage_options={"a": 1})


@pytest.mark.parametrize("fails", [False, True])
def test_a_trainer_is_as_it_was_after_a_fit(fails):
    def state():
        loop = trainer.fit_loop
        settings = trainer.max_epochs, trainer.limit_val_batches, trainer.log_every_n_steps
        return *settings, list(trainer.callbacks), type(loop.epoch_loop), list(warnings.filters)

    class Fail(L.Callback):
        def on_train_batch_end(self, *_):
            assert not fails

    trainer = L.Trainer(logger=False, enable_checkpointing=False, callbacks=[Fail()])
    fit(small("REINFORCE", total_timesteps=16))  # whatever it imports may add warning filters
    before = state()
    with pytest.raises(AssertionError) if fails else warnings.catch_warnings(record=False):
        trainer.fit(small("REINFORCE", total_timesteps=16))
    assert state() == before


def test_a_trainer_validates_the_next_module_after_one_that_does_not():
    trainer = quiet_trainer()
    trainer.fit(small("A2C", total_timesteps=32))
    assert trainer.validate(small("A2C", eval_episodes=1), verbose=False)[0]["val/return"] > 0


@pytest.mark.parametrize("name", ["PPO", "Rainbow", "SAC"])
def test_a_seed_gives_the_same_weights_in_threads_and_leaves_torchs_generator_alone(name):
    def build_while_drawing(index):
        return small(name) if index % 2 else [torch.rand(9) for _ in range(500)]

    state, alone, interval = torch.get_rng_state(), small(name), sys.getswitchinterval()
    assert torch.equal(state, torch.get_rng_state())
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            models = list(pool.map(build_while_drawing, range(12)))[1::2]
    finally:
        sys.setswitchinterval(interval)
    for model in models:
        assert_same_weights(model, alone)


@pytest.mark.parametrize("name", ["A2C", "DQN", "SAC", "QLearning"])
def test_a_fit_runs_with_warnings_as_errors(name):
    with warnings.catch_warnings(action="error"):
        model = fit(small(name, total_timesteps=64, eval_episodes=1, eval_max_steps=5))
    assert model.timesteps == 64


def test_a_checkpoint_with_a_python_object_is_not_called_damaged():
    class Best(L.Callback):
        def state_dict(self):
            return {"best": np.float64(1.5)}

    model = fit(small("A2C", total_timesteps=16), callbacks=[Best(), SaveAt(16)])
    with pytest.raises(CheckpointError, match=r"holds a Python object \(numpy.*weights_only=False"):
        lit_drl.load("middle.ckpt")
    assert_same_weights(model, lit_drl.load("middle.ckpt", weights_only=False))
