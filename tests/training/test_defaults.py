"""An MLP has defaults of its own, which must not reach older files or other networks."""

import pytest
import torch
from torch import nn

import lit_drl
from lit_drl.checkpoints.editions import EDITION
from lit_drl.errors import ConfigError
from tests.helpers import SaveAt, assert_same_weights, fit, small, with_methods

SHORT = {"total_timesteps": 256, "eval_episodes": 0, "seed": 0}
FIRST_EDITION = {
    "DQN": {
        "lr": 5e-4,
        "hidden_sizes": [256, 256],
        "layer_norm": False,
        "rollout_length": 4,
        "batch_size": 64,
        "n_step": 1,
        "target_update_interval": 128,
        "epsilon": {"start": 1.0, "end": 0.02, "fraction": 0.2},
        "loss": "huber",
        "normalize_rewards": False,
    },
    "A2C": {"lr": 1e-3, "normalize_rewards": False},
    "PPO": {
        "lr": 5e-4,
        "normalize_rewards": False,
        "batch_size": 128,
        "gae_lambda": 0.95,
        "entropy_coef": 0,
    },
}


def layer_norms(network):
    return sum(isinstance(layer, nn.LayerNorm) for layer in network.modules())


@pytest.mark.parametrize("name", FIRST_EDITION)
def test_an_old_run_of_a_subclass_that_hides_its_arguments_goes_on_as_it_began(name):
    base = getattr(lit_drl, name)
    fixed = SHORT | {"total_timesteps": 2048 if name == "PPO" else 256}

    class Mine(base):
        def __init__(self):
            super().__init__("CartPole-v1", **fixed)

    token = EDITION.set(1)
    old = Mine()
    EDITION.reset(token)
    fit(old, callbacks=[SaveAt(128)])
    spelled_out = base("CartPole-v1", normalize_observations=False, **fixed, **FIRST_EDITION[name])
    assert_same_weights(old, fit(spelled_out))

    checkpoint = torch.load("middle.ckpt")
    del checkpoint["lit_drl"]["defaults"]
    torch.save(checkpoint, "middle.ckpt")
    assert_same_weights(old, fit(Mine(), "middle.ckpt"))
    assert not Mine.load_from_checkpoint("middle.ckpt").normalize_observations
    assert Mine().normalize_observations


@pytest.mark.parametrize(
    "arguments",
    [{"env": "CartPole-v1", "encoder": nn.Linear(4, 8)}, {"env": "PongNoFrameskip-v4"}],
    ids=["own encoder", "images"],
)
def test_an_encoder_keeps_a_low_constant_rate(arguments):
    dqn, ppo = lit_drl.DQN(**arguments), lit_drl.PPO(**arguments)
    assert (dqn.hparams["lr"], ppo.hparams["lr"], dqn.n_step) == (5e-4, 5e-4, 1)
    assert dqn.normalize_observations == ppo.normalize_observations == ("encoder" in arguments)
    assert layer_norms(dqn) == 0


def test_the_usual_rate_falls_but_that_of_a_users_own_optimizer_does_not():
    def last_rate(cls):
        return fit(small(cls)).trainer.optimizers[0].param_groups[0]["lr"]

    own = with_methods("A2C", configure_optimizers=lambda m: torch.optim.SGD(m.parameters(), 0.02))
    assert last_rate(own) == 0.02
    assert last_rate("A2C") == pytest.approx(3e-3 / 16)  # at the last of 16 iterations


def test_the_usual_sizes_shrink_to_a_small_replay_but_given_ones_are_refused():
    model = fit(lit_drl.DQN("CartPole-v1", buffer_size=16, **SHORT))
    assert (model.batch_size, model.rollout_length, model.n_step) == (16, 4, 4)
    with pytest.raises(ConfigError, match=r"batch_size.*buffer_size"):
        lit_drl.DQN("CartPole-v1", buffer_size=16, batch_size=17)


def test_states_that_are_categories_are_not_normalised():
    assert not lit_drl.DQN("FrozenLake-v1").normalize_observations


@pytest.mark.parametrize(("layer_norm", "count"), [(None, 2), (True, 2), (False, 0)])
def test_layer_norm_follows_each_hidden_layer(layer_norm, count):
    assert layer_norms(lit_drl.DQN("CartPole-v1", layer_norm=layer_norm).network) == count
