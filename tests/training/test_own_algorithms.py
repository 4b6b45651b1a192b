"""What a subclass adds takes effect: weights, learners, extras and intrinsic rewards."""

import pytest
import torch
from torch import nn

import lit_drl
from lit_drl.errors import ConfigError
from tests.helpers import GRU, Batches, SaveAt, assert_same_weights, fit, small, with_methods
from tests.tiny_envs import TimeLimitOrEnd


def with_a_head(name, loss_name):
    def configure_model(self):
        self.head = nn.Parameter(torch.zeros(()))

    def loss(self, *arguments):
        total, extras = getattr(getattr(lit_drl, name), loss_name)(self, *arguments)
        return total + (self.head - 1).square(), extras | {"loss/head": self.head.expand(3) * 1}

    return with_methods(name, configure_model=configure_model, **{loss_name: loss})


@pytest.mark.parametrize(
    ("name", "loss_name"),
    [
        *((name, "loss") for name in ("DQN", "TwinDQN", "REINFORCE", "A2C", "PPO")),
        *(("SAC", "critic_loss"), ("SAC", "actor_loss"), ("TD3", "critic_loss")),
        ("TRPO", "critic_loss"),
    ],
)
@pytest.mark.wide(one_in=3)
def test_an_added_weight_trains_with_the_loss_that_uses_it_and_extras_are_logged(name, loss_name):
    def make():
        return small(with_a_head(name, loss_name), optimizer="sgd", lr=0.01, max_grad_norm=None)

    model = fit(make(), callbacks=[SaveAt(128)])
    # Each step of plain gradient descent takes it 2% of the way to 1.
    assert model.head.item() == pytest.approx(1 - 0.98**model.updates, rel=1e-4)
    assert 0 < model.trainer.callback_metrics["loss/head"] < model.head
    assert_same_weights(model, fit(make(), "middle.ckpt"))


@pytest.mark.parametrize(
    ("owner", "loss_name"), [("actor", "critic_loss"), ("critics", "actor_loss")]
)
def test_so_does_one_that_is_attached_to_the_other_network(owner, loss_name):
    def configure_model(self):
        getattr(self, owner).extra = nn.Parameter(torch.zeros(()))

    def loss(self, *arguments):
        total, extras = getattr(lit_drl.SAC, loss_name)(self, *arguments)
        return total + (getattr(self, owner).extra - 1).square(), extras

    cls = with_methods("SAC", configure_model=configure_model, **{loss_name: loss})
    model = fit(small(cls, optimizer="sgd", lr=0.01, total_timesteps=64))
    assert getattr(model, owner).extra.item() == pytest.approx(1 - 0.98**model.updates, rel=1e-4)


def test_an_added_weight_in_a_natural_gradients_objective_is_refused():
    def objective(self, policy, batch):
        return lit_drl.TRPO.objective(self, policy, batch) + self.head

    cls = with_methods(with_a_head("TRPO", "critic_loss"), objective=objective)
    with pytest.raises(ConfigError, match="head is in the objective of TRPO"):
        fit(small(cls))


def test_an_added_learner_has_a_rate_of_its_own():
    class A2C(lit_drl.A2C):
        def __init__(self, env, **kwargs):
            super().__init__(env, **kwargs)
            self.head = nn.Linear(1, 1, bias=False).requires_grad_()
            self.head.weight.data.zero_()
            self.head_learner = self.add_learner(self.head.parameters, lr=0.05)

        def improve(self, batch):
            super().improve(batch)
            self.head_learner.step(lambda: ((self.head.weight - 1).square().sum(), {}))

    model = fit(small(A2C, optimizer="sgd", max_grad_norm=None))
    assert model.head.weight.item() == pytest.approx(1 - 0.9**model.updates, rel=1e-4)


def test_the_actor_has_a_rate_of_its_own_which_follows_lr_by_default():
    def rates(model):
        return [each.param_groups[0]["lr"] for each in fit(model).trainer.optimizers]

    assert rates(small("SAC", lr=0.01, actor_lr=0.002, total_timesteps=32)) == [0.01, 0.002]
    model = small("SAC", total_timesteps=32)
    model.lr = 0.03
    assert rates(model) == [0.03, 0.03]


def paying(name, bonus):
    return with_methods(name, intrinsic_reward=lambda self, steps: bonus(steps))


def test_an_intrinsic_reward_is_learnt_from_but_is_in_no_score():
    cls = paying("QLearning", lambda steps: 10.0 * (steps["observation"] == 1))
    model = fit(small(cls, TimeLimitOrEnd, gamma=0.5, lr=1.0, eval_episodes=4))
    assert model.table.tolist() == [[5.5, 5.5], [11, 11]]
    metrics = model.trainer.callback_metrics
    assert max(metrics["val/return"], metrics["train/best_return"]) == 1


@pytest.mark.parametrize(
    ("name", "arguments"), [("DQN", {"n_step": 1}), ("REINFORCE", {}), ("PPO", GRU)]
)
def test_every_kind_of_experience_gets_the_intrinsic_reward(name, arguments):
    cls, batches = paying(name, lambda steps: steps["next_observation"][:, 0]), Batches()
    fit(small(cls, total_timesteps=32, **arguments), callbacks=[batches])
    batch = batches.seen[-1]
    assert torch.equal(batch["reward"], 1 + batch["next_observation"][..., 0])


def test_an_intrinsic_reward_of_the_wrong_shape_is_refused():
    with pytest.raises(ConfigError, match=r"intrinsic_reward must give .* \[16\].* not \[16, 4\]"):
        fit(small(paying("A2C", lambda steps: steps["observation"])))
