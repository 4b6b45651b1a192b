"""PPO's adaptive learning rate, its defaults for many envs, and a simulator on each rank."""

from functools import partial

import lightning as L
import pytest
import torch

from lit_drl import PPO
from lit_drl.errors import ConfigError
from lit_drl.functional.policy import kl_rate_change
from tests.algorithms.test_ranks import launch, reports
from tests.helpers import SaveAt, assert_same_weights, fit, small, with_methods
from tests.tensors import ranks_program
from tests.tensors.simulators import IsaacLab


class Rates(L.Callback):
    """Each iteration's learning rate, and how far it moved the policy."""

    def __init__(self):
        self.rates, self.kls = [], []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        flat = dict(batch.reshape(-1).items())
        self.kls.append(module.network.policy_of(flat).kl_from(flat["policy"]).mean().item())


@pytest.mark.parametrize(
    ("kl", "change"), [(0.021, 1 / 1.5), (0.02, 1), (0.005, 1), (0.0049, 1.5), (0, 1)]
)
def test_the_rate_changes_outside_half_and_twice_the_desired_kl(kl, change):
    assert kl_rate_change(kl, 0.01) == change


@pytest.mark.parametrize("lr", [3e-4, 0.1])
def test_the_rate_finds_the_desired_kl_from_either_side(lr):
    settings = {"num_envs": 8, "total_timesteps": 3200, "batch_size": 64, "update_epochs": 4}
    model = small("PPO", lr=lr, desired_kl=1e-3, normalize_observations=False, **settings)
    fit(model, callbacks=[seen := Rates()])
    assert seen.rates[0] == lr
    assert not 2e-4 < seen.kls[0] < 5e-3
    assert 5e-4 < torch.tensor(seen.kls[-10:]).median() < 2e-3


def test_the_adapted_rate_multiplies_the_schedule_within_limits():
    lr = {"start": 1e-3, "end": 0}
    fit(small("PPO", lr=lr, desired_kl=10, total_timesteps=320), callbacks=[seen := Rates()])
    expected = [1e-3 * (1 - index / 10) * min(10, 1.5**index) for index in range(10)]
    assert seen.rates == pytest.approx(expected)


def test_the_adapted_rate_resumes_exactly():
    whole = fit(small("PPO", desired_kl=0.01), callbacks=[SaveAt(128)])
    assert whole.learner.rate_factor != 1
    assert_same_weights(whole, fit(small("PPO", desired_kl=0.01), "middle.ckpt"))


def test_a_scheduler_beside_it_is_refused():
    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters())
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1)]

    scheduled = with_methods("PPO", configure_optimizers=configure_optimizers)
    with pytest.raises(ConfigError, match="Set desired_kl to None"):
        fit(small(scheduled, desired_kl=0.01))


def test_the_defaults_follow_the_number_of_envs_and_the_budget():
    def defaults(num_envs, **arguments):
        model = PPO(partial(IsaacLab, num_envs=num_envs), **arguments)
        return model.rollout_length, model.update_epochs, model.batch_size, model.desired_kl

    assert defaults(4096, total_timesteps=10**8) == (24, 5, 4096 * 24 // 4, 0.01)
    assert defaults(4096, total_timesteps=10**8, lr=3e-4)[-1] is None
    assert defaults(4096, total_timesteps=10**8, desired_kl=None)[-1] is None
    assert defaults(4096, total_timesteps=10**6) == (8, 5, 1214, 0.01)
    assert defaults(256, total_timesteps=10**8) == (128, 10, 256, None)


@pytest.mark.slow
def test_each_rank_has_a_simulator_of_its_own():
    launch([ranks_program.__file__])
    for name in ranks_program.VARIANTS:
        first, second = reports(name)
        assert first["val/return"] == second["val/return"]
        assert not torch.equal(*(each["batches"][-1]["observation"] for each in (first, second)))
        assert_same_weights(first["state"], second["state"])
        assert_same_weights(*(each["state"] for each in reports(f"{name}-resumed")))
