import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision

from tests.helpers import (
    DEEP,
    GRU,
    LSTM,
    OFFLINE,
    SaveAt,
    actor_of,
    assert_same_weights,
    fit,
    small,
    weights_of,
)


def with_scaler(scale):
    return [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))]


@pytest.mark.parametrize("name", DEEP + OFFLINE)
@pytest.mark.wide(one_in=4)
def test_bf16_runs_the_body_and_leaves_outputs_and_losses_in_float32(name):
    model, features, outputs, losses = small(name), set(), set(), set()
    network = actor_of(model)
    network.body.register_forward_hook(lambda _, __, output: features.add(output.dtype))
    network.head.register_forward_hook(lambda _, __, output: outputs.add(output.dtype))
    update = model.update
    model.update = lambda loss: (losses.add(loss.dtype), update(loss))
    fit(model, precision="bf16-mixed")
    # One dtype, so acting ran in the same precision as learning.
    assert features == {torch.float32 if name in ("NPG", "TRPO") else torch.bfloat16}
    assert outputs == losses == {torch.float32}


@pytest.mark.parametrize("name", ["Rainbow", "PPO"])
def test_bf16_runs_pong(name):
    model = small(name, "PongNoFrameskip-v4", env_kwargs={"frame_size": 42}, total_timesteps=32)
    assert fit(model, precision="bf16-mixed").updates > 0
    assert weights_of(model).isfinite().all()


WITH_MEMORY = [("PPO", LSTM), ("A2C", GRU)]


@pytest.mark.parametrize(("name", "memory"), WITH_MEMORY)
def test_bf16_leaves_the_memory_in_float32(name, memory):
    model, before, within = small(name, **memory), set(), set()
    _, linear, _, recurrent = actor_of(model).body
    linear.register_forward_hook(lambda _, __, output: before.add(output.dtype))
    recurrent.register_forward_hook(lambda _, __, outputs: within.update(x.dtype for x in outputs))
    fit(model, precision="bf16-mixed")
    assert (before, within) == ({torch.bfloat16}, {torch.float32})


@pytest.mark.parametrize(
    ("name", "memory"), [*((name, {}) for name in DEEP + OFFLINE), *WITH_MEMORY]
)
@pytest.mark.wide(one_in=4)
def test_16_mixed_unscales_before_it_clips_and_steps(name, memory):
    arguments = {"optimizer": "sgd", "lr": 0.01, "max_grad_norm": 0.5, "total_timesteps": 32}
    arguments |= memory
    start = weights_of(small(name, **arguments))
    exact = weights_of(fit(small(name, **arguments))) - start
    scaled = weights_of(fit(small(name, **arguments), plugins=with_scaler(64.0))) - start
    assert (scaled - exact).norm() < 0.05 * exact.norm()


def test_16_mixed_skips_steps_that_overflow_and_resumes_with_its_scale():
    whole = fit(small("DQN"), plugins=with_scaler(2.0**30), callbacks=[SaveAt(128)])
    assert weights_of(whole).isfinite().all()
    assert whole.trainer.precision_plugin.scaler.get_scale() < 2.0**20
    assert_same_weights(whole, fit(small("DQN"), "middle.ckpt", plugins=with_scaler(2.0**30)))
