"""The network that trains is the one that the user sees, whenever it was changed."""

import copy
import pickle

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelPruning, WeightAveraging
from torch import nn
from torch.nn.utils import parametrizations, prune

import lit_drl
from lit_drl.errors import ConfigError
from lit_drl.networks.structure import outline
from tests.helpers import DEEP, SaveAt, actor_of, assert_same_weights, fit, small, weights_of


def body_of(model):
    return actor_of(model).body


def replace(model):
    torch.manual_seed(0)
    body_of(model)[1] = nn.Sequential(nn.Linear(4, 5), nn.GELU(), nn.Linear(5, 16))


def parametrise(model):
    parametrizations.weight_norm(body_of(model)[1])


def prune_half(model):
    prune.l1_unstructured(body_of(model)[1], "weight", 0.5)


class ChangeAt(L.Callback):
    def __init__(self, timestep, change):
        self.timestep, self.change, self.start = timestep, change, None

    def on_train_batch_start(self, trainer, module, *_):
        if module.timesteps >= self.timestep and self.start is None:
            self.change(module)
            self.start = [weight.detach().clone() for weight in body_of(module)[1].parameters()]


@pytest.mark.parametrize("change", [replace, parametrise, prune_half])
@pytest.mark.parametrize("when", ["before", "in mid-fit"])
@pytest.mark.parametrize("name", ["DQN", "PPO", "TRPO", "TD3"])
@pytest.mark.wide(one_in=5)
def test_a_changed_layer_trains_and_resumes(name, when, change):
    model, changer = small(name), ChangeAt(0 if when == "before" else 64, change)
    if when == "before":
        changer.on_train_batch_start(None, model)
    fit(model, callbacks=[changer, SaveAt(160)])
    layer = body_of(model)[1]
    assert not any(map(torch.equal, layer.parameters(), changer.start))
    if change is prune_half:
        assert (layer.weight == 0).sum() == 32
    resumed = small(name)
    change(resumed)
    assert_same_weights(model, fit(resumed, "middle.ckpt"))


@pytest.mark.parametrize("change", [replace, parametrise, prune_half])
def test_the_target_network_takes_on_the_change(change):
    model = small("DQN", target_update_interval=2, normalize_observations=False)
    fit(model, callbacks=[ChangeAt(64, change)])
    observations = torch.randn(5, 4)
    assert torch.equal(model.target(observations), model.network(observations))
    assert not any(weight.requires_grad for weight in model.target.parameters())


def test_weights_that_remain_keep_their_lag_in_the_target():
    model = fit(small("DQN", target_update_interval=999))
    lagging = weights_of(model.target.head)
    body_of(model)[2] = nn.LeakyReLU(0.3)
    model.align_networks()
    assert outline(model.target) == outline(model.network)
    assert torch.equal(weights_of(model.target.head), lagging)


def test_a_head_of_ones_own_is_in_every_update():
    class Head(nn.Linear):
        def forward(self, features):
            calls.append(torch.is_grad_enabled())
            return super().forward(features)

    model, calls = small("DQN"), []
    model.network.head = Head(16, 2)
    assert fit(model).updates == sum(calls) > 0


def test_kfac_refuses_a_pruned_layer_before_training():
    model = small("NPG", fisher="kfac")
    prune_half(model)
    with pytest.raises(ConfigError, match="neither pruned nor parametrised"):
        fit(model)
    assert model.timesteps == 0


@pytest.mark.parametrize("name", ["Rainbow", "PPO"])
@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.wide(one_in=3)
def test_lightnings_pruning_ends_in_a_checkpoint_that_loads_and_resumes(name, everything):
    model = small(name)
    chosen = () if everything else [(body_of(model)[1], "weight")]
    pruning = ModelPruning("l1_unstructured", chosen, amount=0.25, use_global_unstructured=False)
    fit(model, callbacks=[pruning, SaveAt(160)])
    assert (body_of(model)[1].weight == 0).sum() == 64 - 27  # three epochs keep 3/4 each
    model.trainer.save_checkpoint("end.ckpt", weights_only=True)
    assert_same_weights(lit_drl.load("end.ckpt"), model)
    assert fit(small(name), "middle.ckpt").updates == model.updates


@pytest.mark.parametrize("name", DEEP)
@pytest.mark.wide(one_in=4)
def test_weight_averaging_gives_the_mean_and_keeps_the_counts(name):
    class Snapshots(L.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            seen.extend([weights_of(module)] if module.updates else [])

    seen = []
    plain = fit(small(name), callbacks=[Snapshots()])
    model = fit(small(name, eval_episodes=1), callbacks=[WeightAveraging(), SaveAt(128)])
    torch.testing.assert_close(weights_of(model), torch.stack(seen).mean(0))
    model.trainer.save_checkpoint("end.ckpt")
    loaded = lit_drl.load("end.ckpt")
    assert (loaded.timesteps, loaded.updates) == (plain.timesteps, plain.updates)
    assert_same_weights(model, fit(small(name), "middle.ckpt", callbacks=[WeightAveraging()]))


def test_an_exponential_average_covers_the_normalisers():
    model = small("PPO", normalize_observations=True, normalize_rewards=True, eval_episodes=1)
    fit(model, callbacks=[EMAWeightAveraging(decay=0.5)])
    assert 0 < model.network.inputs.parts[0].moments.variance.max() < 1


@pytest.mark.parametrize("name", ["Rainbow", "A2C"])
def test_a_copy_of_a_fitted_module_trains_by_itself(name):
    model = fit(small(name))
    before = weights_of(model)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(weights_of(other), before)
        other.total_timesteps = 512
        assert not torch.equal(weights_of(fit(other)), before)
    assert torch.equal(weights_of(model), before)
    assert model.total_timesteps == 256
