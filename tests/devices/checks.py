"""Every module on a device other than the CPU.

`make test-gpu` runs this file on a real one, and test_second_device.py on a simulated one.
"""

import itertools
import os
from functools import partial

import lightning as L
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader

import lit_drl
from benchmarks.learning import quiet_trainer
from lit_drl.export import export_onnx
from lit_drl.training.trainer import lifecycle
from tests.helpers import (
    ALL,
    CONTINUOUS,
    DEEP,
    DISCRETE,
    GRU,
    LSTM,
    OFFLINE,
    UNNORMALISED,
    VALUE_BASED,
    SaveAt,
    actor_of,
    fit,
    random_log,
    small,
    weights_of,
    with_methods,
)
from tests.nested_envs import Market, Parcels
from tests.tensors import simulators
from tests.tensors.test_conventions import CONVENTIONS, check_true_values, on
from tests.tiny_envs import AnySpaces, Masked, Reach

IS_SIMULATED = os.environ.get("LIT_DRL_SIMULATE_DEVICE") == "1"
if IS_SIMULATED:
    from tests.devices import simulated

    DEVICE = simulated.DEVICE
elif torch.accelerator.is_available():
    DEVICE = torch.device(torch.accelerator.current_accelerator().type, 0)
    torch.backends.cudnn.allow_tf32 = False  # which would hide real differences from the CPU
else:
    pytest.exit("torch finds no GPU on this machine.", returncode=1)

needs_cuda = pytest.mark.skipif(DEVICE.type != "cuda", reason="needs CUDA")
needs_counts = pytest.mark.skipif(not IS_SIMULATED, reason="only the simulated device counts")
NORMALISED = {"normalize_observations": True, "normalize_rewards": True}
PONG = {"env": "ALE/Pong-v5", "env_kwargs": {"frame_size": 42}, "encoder": "fast"}
VARIANTS = {name: (name, {}) for name in ALL + OFFLINE} | {
    "masked CQL": ("CQL", {"env": Masked}),
    "demonstrations": ("Rainbow", {"demonstrations": random_log("CartPole-v1")}),
    "masked DQN": ("DQN", {"env": Masked, "target_tau": 0.1, "target_update_interval": 1}),
    "independent noise": ("TwinDQN", {"noisy": True, "noise": "independent"}),
    "Pong": ("Rainbow", PONG | {"random_shift": 2}),
    "continuous PPO": ("PPO", {"env": "Pendulum-v1", "target_kl": 0.1} | NORMALISED),
    "masked A2C": ("A2C", {"env": Masked, "shared_network": True, "entropy_coef": 0.1}),
    "DroQ with hindsight": ("SAC", {"env": Reach, "hindsight": True, "critic_dropout": 0.1}),
    "masked PPO with an LSTM": ("PPO", {"env": Masked} | LSTM),
    "continuous A2C with a GRU": ("A2C", {"env": "Pendulum-v1"} | GRU),
    "K-FAC": ("NPG", {"fisher": "kfac"}),
    "nested actions": ("PPO", {"env": partial(Market, "info")} | GRU),
    "sets": ("DQN", {"env": Parcels, "max_set_size": 5}),
    "optimal baseline": ("REINFORCE", {"baseline": "optimal", "num_envs": 1}),
    "value baseline": ("REINFORCE", {"baseline": "value", "normalize_advantages": True}),
}


def on_device():
    return simulated.trainer_settings() if IS_SIMULATED else {"accelerator": "gpu", "devices": 1}


def variant(label):
    name, arguments = VARIANTS[label]
    # Adam would turn the rounding of a gradient near zero into a whole step.
    plain_steps = {} if name == "QLearning" else {"optimizer": "sgd", "lr": 0.01}
    return small(
        name, total_timesteps=64, eval_episodes=1, eval_max_steps=5, **plain_steps | arguments
    )


@pytest.mark.parametrize("label", VARIANTS)
def test_a_module_fits_and_resumes_as_on_the_cpu(label):
    on_cpu = fit(variant(label), callbacks=[SaveAt(32, "cpu.ckpt")])
    others = [
        fit(variant(label), callbacks=[SaveAt(32)], **on_device()),
        fit(variant(label), "middle.ckpt", **on_device()),
        fit(variant(label), "middle.ckpt"),
        fit(variant(label), "cpu.ckpt", **on_device()),
    ]
    assert not torch.equal(weights_of(on_cpu), weights_of(variant(label)))
    for other in others:
        torch.testing.assert_close(other.cpu().state_dict(), on_cpu.state_dict(), atol=1e-3, rtol=0)


def test_an_estimate_is_as_on_the_cpu(monkeypatch):
    monkeypatch.setattr("lit_drl.evaluation.estimate.UPDATES_OF_THE_LOGGED_POLICY", 2)
    model, short = small("IQL"), {"seeds": 1, "updates": 3}
    expected = lit_drl.estimate_return(model, model.dataset, **short).mean
    found = lit_drl.estimate_return(model.to(DEVICE), model.dataset, **short).mean
    assert found == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("name", ["Rainbow", "PPO", "SAC"])
def test_adams_moments_follow_a_resume_and_a_second_fit(name):
    model = fit(small(name, total_timesteps=64), **on_device())
    model.trainer.save_checkpoint("end.ckpt")
    model.total_timesteps = 128
    resumed = fit(small(name, total_timesteps=128), "end.ckpt", **on_device())
    torch.testing.assert_close(weights_of(fit(model, **on_device())), weights_of(resumed))


def test_a_small_mlp_gets_one_hint_that_the_cpu_is_quicker(recwarn):
    lifecycle._suggest_the_cpu.cache_clear()
    for settings, hints in (({}, 0), (on_device(), 1), (on_device(), 1)):
        fit(small("A2C", total_timesteps=16), **settings)
        assert sum("accelerator='cpu'" in str(each.message) for each in recwarn) == hints


NESTED = Dict(image=Box(0, 255, (4, 9, 9), np.uint8), kind=Discrete(3, start=2))


@pytest.mark.parametrize(
    ("name", "observations", "actions"),
    [
        *((name, Discrete(9, start=1), Discrete(3, start=4)) for name in DISCRETE),
        *((name, Box(-1, 1, (3,)), Box(10, 20, (2,))) for name in CONTINUOUS),
        ("PPO", NESTED, Box(10, 20, (2,))),
        ("IQL", NESTED, Box(10, 20, (2,))),
        ("A2C", Box(-1, 1, (3,), np.float64), MultiDiscrete([3, 4])),
    ],
)
def test_a_module_acts_and_exports_as_on_the_cpu(name, observations, actions):
    model = small(name, partial(AnySpaces, observations, actions))
    for weight in model.parameters():
        weight.detach().normal_(0, 0.5)
    observations.seed(0)
    singles = [observations.sample() for _ in range(8)]
    expected = np.array([model.act(single) for single in singles])
    predicted = quiet_trainer(**on_device()).predict(model, DataLoader(singles, batch_size=8))[0]
    np.testing.assert_allclose(predicted.numpy(force=True), expected, atol=1e-3)
    model.to(DEVICE)
    np.testing.assert_allclose([model.act(single) for single in singles], expected, atol=1e-3)
    assert actions.contains(model.act(singles[0], deterministic=False))
    assert lit_drl.evaluate(model, 2).lengths == [4, 4]

    export_onnx(model, "policy.onnx")
    batch = next(iter(DataLoader(singles, batch_size=8)))
    parts = batch if isinstance(batch, dict) else {"observation": batch}
    feed = {key: (x.float() if x.is_floating_point() else x).numpy() for key, x in parts.items()}
    exported = onnxruntime.InferenceSession("policy.onnx").run(None, feed)[0]
    np.testing.assert_allclose(exported, expected, atol=1e-3)
    assert model.device == DEVICE


def test_a_memory_plays_and_exports_as_on_the_cpu():
    def actions():
        player = model.player()
        return [player.act(np.ones(3), reward=step) for step in range(4)]

    model = small("PPO", "Pendulum-v1", **LSTM)
    expected = actions()
    model.to(DEVICE)
    np.testing.assert_allclose(actions(), expected, atol=1e-5)
    assert export_onnx(model, "policy.onnx") == ["observation", "memory", "reward"]


@pytest.mark.parametrize("name", ["Rainbow", "A2C"])
def test_an_encoder_that_is_already_on_the_device(name):
    encoder = nn.Linear(4, 8).to(DEVICE)
    before, model = weights_of(encoder).cpu(), small(name, encoder=encoder)
    assert model.act(np.ones(4)) in (0, 1)
    fit(model, callbacks=[SaveAt(256)], **on_device())
    assert not torch.equal(weights_of(encoder).cpu(), before)
    loaded = type(model).load_from_checkpoint("middle.ckpt", DEVICE, encoder=nn.Linear(4, 8))
    assert torch.equal(weights_of(loaded), weights_of(model.to(DEVICE)))


@pytest.mark.parametrize("name", DEEP + OFFLINE)
def test_bf16_trains_the_body_in_half_precision(name):
    model, kinds = small(name, total_timesteps=32), set()
    body = model.network.critic_body if name in ("NPG", "TRPO") else actor_of(model).body
    body.register_forward_hook(lambda _, __, output: kinds.add(output.dtype))
    fit(model, plugins=[MixedPrecision("bf16-mixed", DEVICE.type)], **on_device())
    assert torch.bfloat16 in kinds
    assert weights_of(model).isfinite().all()


@needs_cuda
@pytest.mark.parametrize("name", DEEP + OFFLINE)
def test_16_mixed_trains_and_resumes(name):
    model = fit(small(name), callbacks=[SaveAt(128)], precision="16-mixed", **on_device())
    resumed = fit(small(name), "middle.ckpt", precision="16-mixed", **on_device())
    torch.testing.assert_close(weights_of(resumed), weights_of(model), atol=1e-2, rtol=0)


@needs_cuda
@pytest.mark.filterwarnings("error:compile=True")
@pytest.mark.parametrize("name", ["Rainbow", "PPO"])
def test_the_compiled_update_matches_the_eager_one(name):
    compiled, eager = (
        fit(small(name, compile=flag, total_timesteps=64), **on_device()) for flag in (True, False)
    )
    torch.testing.assert_close(weights_of(compiled), weights_of(eager), atol=1e-3, rtol=0)


def transfers_in_an_iteration(name, **arguments):
    """The fewest of any iteration, since a few also diagnose and log."""

    class Count(L.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            totals.extend([simulated.TRANSFERS.copy()] if module.updates else [])

    totals, budget = [], {"total_timesteps": 10**6, "timesteps_per_epoch": 10**6}
    fit(
        small(name, **budget | arguments),
        callbacks=[Count()],
        max_epochs=1,
        limit_train_batches=4,
        **on_device(),
    )
    return {
        key: min(after[key] - before[key] for before, after in itertools.pairwise(totals))
        for key in totals[-1]
    }


@needs_counts
@pytest.mark.parametrize(
    ("name", "more_updates"),
    [
        *((name, {"updates_per_rollout": 9}) for name in VALUE_BASED + CONTINUOUS),
        ("PPO", {"update_epochs": 5, "batch_size": 4}),
        ("NPG", {"critic_epochs": 5, "cg_steps": 30}),
    ],
)
def test_no_update_waits_for_the_host(name, more_updates):
    assert transfers_in_an_iteration(name) == transfers_in_an_iteration(name, **more_updates)


@needs_counts
def test_no_update_of_a_memory_waits_for_the_host():
    few, many = (transfers_in_an_iteration("PPO", update_epochs=n, **GRU) for n in (1, 5))
    assert few == many


@needs_counts
@pytest.mark.parametrize(
    ("name", "for_each_step", "besides"),
    [
        ("DQN", 2, 7),
        ("QRDQN", 2, 7),
        ("Rainbow", 3, 11),
        ("SAC", 3, 8),
        ("A2C", 3, 19),
        ("PPO", 3, 19),
        ("TRPO", 3, 21),
    ],
)
def test_the_transfers_of_an_iteration_are_bounded(name, for_each_step, besides):
    greedy = {"epsilon": 0.0} if name in VALUE_BASED else {}
    for steps in (8, 16):
        plain, usual = (
            sum(transfers_in_an_iteration(name, rollout_length=steps, **greedy | each).values())
            for each in (UNNORMALISED, {})
        )
        assert 0 < plain <= for_each_step * steps + besides
        assert usual <= plain + 3, "normalising costs a few for the whole iteration"


# Batched simulators on the device


@pytest.mark.parametrize("label", CONVENTIONS)
def test_a_simulator_on_the_device_gives_the_true_values(label):
    check_true_values(label, DEVICE, **on_device())


def isaac_lab_for(name):
    actions = simulators.FORCES if name in CONTINUOUS else simulators.CHOICES
    return partial(simulators.IsaacLab, num_envs=8, device=DEVICE, actions=actions)


@pytest.mark.parametrize("name", DEEP)
def test_a_simulator_on_the_device_keeps_its_batches_there_and_resumes_on_the_cpu(name):
    def note_devices(self, batch, dataloader_idx):
        if self.trainer.training:
            devices.update(x.device for key, x in batch.items() if key != "priority")
        return batch

    devices, budget = set(), {"total_timesteps": 384, "timesteps_per_epoch": 256}
    noting = with_methods(name, on_before_batch_transfer=note_devices)
    model = on(noting, isaac_lab_for(name), eval_episodes=4, **budget)
    fit(model, callbacks=[SaveAt(256)], **on_device())
    assert devices == {DEVICE}
    for env_device, settings in ((DEVICE, on_device()), ("cpu", {})):
        env = partial(isaac_lab_for(name), device=env_device)
        assert fit(on(noting, env, **budget), "middle.ckpt", **settings).updates > model.updates / 2


def test_a_simulator_on_another_device_than_the_module_works_with_a_warning():
    with pytest.warns(UserWarning, match="but the module is on cpu"):
        assert fit(on("SAC", isaac_lab_for("SAC"), total_timesteps=256)).updates
    assert fit(on("SAC", simulators.IsaacLab, total_timesteps=256), **on_device()).updates


@needs_counts
@pytest.mark.parametrize(
    ("name", "env", "arguments"),
    [
        *((name, None, {}) for name in DEEP if name != "REINFORCE"),
        ("PPO", simulators.Mjlab, {"desired_kl": 0.01}),
        ("PPO", simulators.RslRl, GRU),
        ("A2C", simulators.ManiSkill, {"info_keys": {"success": "sum"}}),
        ("DQN", None, {"epsilon": 0.5, "n_step": 3}),
        ("SAC", None, {"exploration_noise": "pink", "critic_dropout": 0.1}),
    ],
)
def test_the_transfers_with_a_simulator_do_not_grow_with_the_rollout(name, env, arguments):
    env = isaac_lab_for(name) if env is None else partial(env, num_envs=8, device=DEVICE)
    replay = {"buffer_size": 4096} if name in VALUE_BASED + CONTINUOUS else {}
    short, long = (
        transfers_in_an_iteration(name, env=env, rollout_length=steps, **arguments | replay)
        for steps in (4, 16)
    )
    assert short == long
    assert sum(short.values()) <= 12
