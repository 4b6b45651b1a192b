"""Optimisers, rates and hooks that a user brings from Lightning."""

import lightning as L
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.callbacks import BaseFinetuning
from lightning.pytorch.callbacks.spike import SpikeDetection
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.optim import SGD, Adam, lr_scheduler

import lit_drl
from lit_drl.errors import ConfigError
from tests.helpers import SaveAt, assert_same_weights, fit, small, weights_of, with_methods

LINE = {"start": 0.01, "end": 0.002}


class Rates(L.Callback):
    """Every group's rate at each update."""

    def __init__(self):
        self.seen = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen.append([group["lr"] for group in optimizer.param_groups])


def rates_of(model, *others, **settings):
    rates = Rates()
    fit(model, callbacks=[*others, rates], **settings)
    return torch.tensor(rates.seen, dtype=torch.float64).T.tolist()


def two_groups(weights, lr):
    return Adam([{"params": weights[:2], "lr": 1e-6}, {"params": weights[2:]}], lr=lr)


@pytest.mark.parametrize(
    ("lr", "shares"),
    [
        (0.01, [1, 1, 1, 1]),
        (LINE, [1, 0.8, 0.6, 0.4]),
        ({"start": 0, "end": 0.01}, [0, 0.25, 0.5, 0.75]),
    ],
)
def test_the_schedule_scales_each_groups_own_rate(lr, shares):
    own, usual = rates_of(small("A2C", optimizer=two_groups, lr=lr, total_timesteps=64))
    assert own == pytest.approx([1e-6 * share for share in shares])
    assert usual == pytest.approx([0.01 * share for share in shares])


def test_an_optimiser_of_ones_own_keeps_its_rate():
    own = with_methods("A2C", configure_optimizers=lambda self: Adam(self.parameters(), lr=1e-5))
    assert rates_of(small(own)) == [[1e-5] * 16]


@pytest.mark.parametrize("hook", ["on_train_start", "on_train_epoch_start", "on_train_batch_start"])
def test_a_rate_that_a_callback_sets_is_left_alone(hook):
    def set_rate(trainer, *_):
        trainer.optimizers[0].param_groups[0]["lr"] = 0.123

    model = small("A2C", optimizer=two_groups, lr=LINE, total_timesteps=64)
    own, usual = rates_of(model, callbacks.LambdaCallback(**{hook: set_rate}))
    assert own == [0.123] * 4
    assert usual == pytest.approx([0.01, 0.008, 0.006, 0.004])


def test_a_new_rate_on_a_resume_takes_effect():
    fit(small("A2C", optimizer=two_groups, lr=0.01), callbacks=[SaveAt(240)])
    model = small("A2C", optimizer=two_groups, lr=0.02)
    assert rates_of(model, ckpt_path="middle.ckpt") == [[pytest.approx(2e-6)], [0.02]]


def test_a_rate_set_on_the_module_takes_effect_at_the_next_iteration_and_is_stored():
    model = small("A2C", optimizer=two_groups, lr=0.01, total_timesteps=48)
    setter = callbacks.LambdaCallback(on_train_batch_end=lambda *_: setattr(model, "lr", 0.02))
    assert rates_of(model, setter) == [pytest.approx([1e-6, 2e-6, 2e-6]), [0.01, 0.02, 0.02]]
    model.lr, model.total_timesteps = 0.04, 64
    assert rates_of(model) == [[1e-6], [0.04]]
    assert model.hparams["lr"] == 0.04


def halving(name="A2C", **config):
    def configure_optimizers(self):
        optimizer = SGD(self.learner.parameters(), lr=2**-4)
        scheduler = lr_scheduler.ExponentialLR(optimizer, 0.5)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler} | config}

    return with_methods(name, configure_optimizers=configure_optimizers)


@pytest.mark.parametrize(
    ("config", "halvings"),
    [
        ({}, [0] * 4 + [1] * 4 + [2] * 4),
        ({"frequency": 2}, [0] * 8 + [1] * 4),
        ({"interval": "step"}, list(range(12))),
        ({"interval": "step", "frequency": 5}, [0] * 5 + [1] * 5 + [2] * 2),
    ],
)
def test_a_scheduler_is_stepped_at_its_interval_also_after_a_resume(config, halvings):
    cls, budget = halving("PPO", **config), {"total_timesteps": 96, "timesteps_per_epoch": 32}
    expected = [2 ** -(4 + count) for count in halvings]
    assert rates_of(small(cls, **budget), SaveAt(64)) == [expected]
    assert rates_of(small(cls, **budget), ckpt_path="middle.ckpt") == [expected[8:]]


@pytest.mark.parametrize(
    ("hook", "interval", "halvings"),
    [
        ("on_train_batch_end", "epoch", [0, 1, 2, 3]),
        ("on_train_batch_end", "step", [0, 1, 2, 3]),
        ("on_train_epoch_end", "epoch", [0, 0, 1, 1]),
    ],
)
def test_a_scheduler_that_the_user_steps_is_not_stepped_twice(hook, interval, halvings):
    cls = with_methods(halving(interval=interval), **{hook: lambda s, *_: s.lr_schedulers().step()})
    model = small(cls, total_timesteps=64, timesteps_per_epoch=32)
    assert rates_of(model) == [[2 ** -(4 + count) for count in halvings]]


def test_a_schedule_or_a_scheduler_that_would_do_nothing_is_named():
    with pytest.warns(UserWarning, match="ExponentialLR sets the learning rate"):
        fit(small(halving(), lr=LINE))

    def on_a_plateau(self):
        optimizer = Adam(self.parameters())
        return [optimizer], [lr_scheduler.ReduceLROnPlateau(optimizer)]

    with pytest.warns(UserWarning, match="ReduceLROnPlateau has not been stepped"):
        fit(small(with_methods("A2C", configure_optimizers=on_a_plateau)))


def one_each(self):
    actor = list(self.network.actor.parameters())
    critic = [*self.network.critic_body.parameters(), *self.network.value_head.parameters()]
    return [SGD(actor, lr=0.1), SGD(critic, lr=0.1)]


def test_two_optimisers_take_the_step_that_one_would_and_are_clipped_together():
    arguments = {"max_grad_norm": 0.05, "lr": 0.1}
    two = fit(small(with_methods("A2C", configure_optimizers=one_each), **arguments))
    one = fit(small("A2C", optimizer="sgd", **arguments))
    torch.testing.assert_close(two.state_dict(), one.state_dict())


class Unfreeze(BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.network.actor.body[0])

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.network.actor.body[0], optimizer)


def with_encoder(**arguments):
    torch.manual_seed(0)
    return small("A2C", encoder=nn.Linear(4, 8), timesteps_per_epoch=64, **arguments)


@pytest.mark.parametrize("optimizer", ["adam", "adamw", "sgd"])
def test_a_group_added_in_mid_fit_trains_from_zeroed_gradients_and_resumes(optimizer):
    class Watch(L.Callback):
        def on_before_backward(self, trainer, module, loss):
            assert encoder.weight.grad is None
            moved.append(not torch.equal(encoder.weight, start))
            rates.append([group["lr"] for group in trainer.optimizers[0].param_groups])

    model, moved, rates = with_encoder(optimizer=optimizer, lr=LINE), [], []
    encoder = model.network.actor.body[0]
    start = encoder.weight.detach().clone()
    fit(model, callbacks=[Unfreeze(), Watch(), SaveAt(144)])
    assert moved == [False] * 5 + [True] * 11
    assert [added / first for first, added in rates[4:]] == pytest.approx([0.1] * 12)
    resumed = fit(with_encoder(optimizer=optimizer, lr=LINE), "middle.ckpt", callbacks=[Unfreeze()])
    assert_same_weights(model, resumed)


def test_a_layer_that_is_only_unfrozen_trains_too():
    model = with_encoder()
    encoder = model.network.actor.body[0].requires_grad_(False)
    start = weights_of(encoder)
    thaw = callbacks.LambdaCallback(on_train_epoch_end=lambda *_: encoder.requires_grad_())
    fit(model, callbacks=[thaw])
    assert (weights_of(encoder) != start).all()


EMPTY_IN_LIGHTNING = [
    "setup",
    "teardown",
    "configure_callbacks",
    "configure_model",
    "configure_gradient_clipping",
    "on_fit_start",
    "on_fit_end",
    "on_train_start",
    "on_train_end",
    "on_train_epoch_start",
    "on_train_epoch_end",
    "on_train_batch_start",
    "on_train_batch_end",
    "on_validation_start",
    "on_validation_end",
    "on_validation_epoch_start",
    "on_validation_epoch_end",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_save_checkpoint",
    "on_load_checkpoint",
]


@pytest.mark.parametrize("name", ["QLearning", "Rainbow", "REINFORCE", "TRPO"])
@pytest.mark.wide(one_in=3)
def test_hooks_that_do_not_call_super_all_run_and_change_nothing(name):
    called = set()
    hooks = {hook: lambda *_, hook=hook, **__: called.add(hook) for hook in EMPTY_IN_LIGHTNING}
    cls, arguments = with_methods(name, **hooks), {"eval_episodes": 1, "lr": LINE}
    plain = fit(small(name, **arguments))
    assert_same_weights(plain, fit(small(cls, **arguments), callbacks=[SaveAt(128)]))
    resumed = fit(small(cls, **arguments), "middle.ckpt")
    assert_same_weights(plain, resumed)
    assert not resumed.loader.simulator.is_open
    assert name == "QLearning" or called == set(hooks)


@pytest.mark.parametrize("scale", [None, 64.0])
def test_hooks_see_the_unclipped_gradient_and_cannot_drop_the_clipping(scale):
    def log_the_norm(self, optimizer):
        norms.append(nn.utils.get_total_norm([weight.grad for weight in self.parameters()]))

    cls, norms = with_methods("A2C", on_before_optimizer_step=log_the_norm), []
    model = small(cls, optimizer="sgd", lr=1.0, max_grad_norm=0.01, total_timesteps=16)
    scaler = scale and torch.amp.GradScaler("cpu", init_scale=scale)
    before = weights_of(model)
    fit(model, plugins=scaler and [MixedPrecision("16-mixed", "cpu", scaler)])
    assert (weights_of(model) - before).norm() == pytest.approx(0.01, rel=1e-3)
    assert 1 < norms[0] < 20


def test_the_hooks_of_automatic_optimisation_shape_the_step():
    def clip_by_value(self, optimizer, *_):
        self.clip_gradients(optimizer, 1e-3, "value")

    def at_double_rate(self, epoch, batch_idx, optimizer, optimizer_closure):
        optimizer.param_groups[0]["lr"] = 2.0
        optimizer.step(closure=optimizer_closure)

    cls = with_methods(
        "A2C", configure_gradient_clipping=clip_by_value, optimizer_step=at_double_rate
    )
    model = small(cls, optimizer="sgd", max_grad_norm=None, total_timesteps=16)
    before = weights_of(model)
    assert (weights_of(fit(model)) - before).abs().max() == pytest.approx(2e-3, rel=1e-3)


@pytest.mark.parametrize("name", ["DQN", "PPO"])
def test_torchs_hooks_and_an_overridden_update_run_in_every_update(name):
    def hook_in(trainer, module):
        optimizer = trainer.optimizers[0]
        optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
        optimizer.register_step_post_hook(lambda *_: calls.append("after"))
        optimizer.param_groups[0]["params"][0].register_hook(lambda _: calls.append("gradient"))

    def update(self, loss):
        calls.append("update")
        getattr(lit_drl, name).update(self, loss)

    calls, hooker = [], callbacks.LambdaCallback(on_train_start=hook_in)
    model = fit(small(with_methods(name, update=update)), callbacks=[hooker])
    assert calls == ["update", "gradient", "before", "after"] * model.updates != []


def scaler():
    return [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))]


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ({}, {"callbacks": [callbacks.StochasticWeightAveraging(0.1)]}, "Use WeightAveraging"),
        ({}, {"callbacks": [callbacks.LearningRateFinder()]}, "LearningRateFinder"),
        ({}, {"callbacks": [callbacks.BatchSizeFinder()]}, "BatchSizeFinder"),
        ({}, {"callbacks": [callbacks.GradientAccumulationScheduler({1: 2})]}, "Accumulation"),
        ({}, {"callbacks": [SpikeDetection()]}, "SpikeDetection"),
        ({"configure_callbacks": lambda _: SpikeDetection()}, {}, "SpikeDetection"),
        ({}, {"overfit_batches": 1}, "overfit_batches"),
        ({}, {"accumulate_grad_batches": 2}, "Raise the model's batch_size"),
        ({"configure_optimizers": lambda m: torch.optim.LBFGS(m.parameters())}, {}, "LBFGS"),
        ({"configure_optimizers": lambda _: SGD([nn.Parameter(torch.ones(1))])}, {}, "no optim"),
        ({"configure_optimizers": one_each}, {"plugins": scaler()}, "one optimiser for a loss"),
        (
            {"configure_optimizers": lambda m: Adam(m.parameters(), fused=True)},
            {"plugins": scaler()},
            "Leave fused off",
        ),
        ({"train_dataloader": lambda _: [0]}, {}, "collects its own experience"),
    ],
)
def test_what_cannot_work_is_refused_by_name_before_training(model, settings, message):
    model = small(with_methods("A2C", **model))
    with pytest.raises(ConfigError, match=message):
        fit(model, **settings)
    assert model.timesteps == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"callbacks": [callbacks.Timer()], "max_time": {"hours": 1}},
        {"callbacks": [callbacks.ModelSummary(-1)], "enable_model_summary": True},
        {"callbacks": [callbacks.RichProgressBar()], "enable_progress_bar": True},
        {"callbacks": [callbacks.TQDMProgressBar()], "enable_progress_bar": True},
        {"detect_anomaly": True, "profiler": "simple"},
        {"reload_dataloaders_every_n_epochs": 1},
        {"val_check_interval": 0.5, "inference_mode": False},
        {"check_val_every_n_epoch": 2, "limit_train_batches": 3},
        {"barebones": True},
    ],
    ids=lambda settings: "-".join(settings),
)
@pytest.mark.wide(one_in=3)
def test_settings_that_have_no_bearing_on_learning_leave_the_weights_alone(settings):
    model = fit(small("DQN", eval_episodes=1), **settings)
    assert_same_weights(model, fit(small("DQN")))
