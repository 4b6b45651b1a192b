"""One compiled graph makes the update that the eager code makes, or `compile` says why not.

Most tests trace with torch's aot_eager backend, which shares all but the code generation with the
real one and takes a tenth of its time.
"""

import warnings
from functools import partial

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

import lit_drl
from lit_drl.errors import ConfigError
from lit_drl.training.optimization import graph
from lit_drl.training.optimization.graph import UpdateGraph
from tests.helpers import (
    CONTINUOUS,
    SaveAt,
    assert_same_weights,
    fit,
    slow_for_xqc,
    small,
    weights_of,
    with_methods,
)
from tests.spaces.test_users_envs import NESTED
from tests.tiny_envs import AnySpaces, Masked

pytestmark = pytest.mark.filterwarnings("error:compile=True")
LINE = {"start": 0.01, "end": 0.001}
SOFT = {"target_update_interval": 1, "target_tau": 0.1}
SCHEDULES = {"clip_range": {"start": 0.02, "end": 0}, "kl_coef": LINE, "entropy_coef": LINE}
MOMENTUM = {"momentum": 0.9, "nesterov": True}
CASES = {
    "DQN": ("DQN", SOFT | {"optimizer": "sgd", "max_grad_norm": 0.1}),
    "TwinDQN": ("TwinDQN", {"env": Masked, "optimizer": "adamw", "noisy": True}),
    "C51": ("C51", {"optimizer": "sgd", "optimizer_kwargs": MOMENTUM}),
    "QRDQN": ("QRDQN", {"num_quantiles": 5, "optimizer_kwargs": {"amsgrad": True}}),
    "Rainbow": ("Rainbow", SOFT | {"normalize_observations": True}),
    "A2C": ("A2C", {"env": "Pendulum-v1", "optimizer": "rmsprop", "normalize_observations": True}),
    "SAC": ("SAC", {"critic_dropout": 0.1, "critic_layer_norm": True, "policy_delay": 3}),
    "TD3": ("TD3", {"prioritized": True, "num_critics": 3, "imitation_coef": LINE}),
    "TQC": ("TQC", {"temperature": LINE, "num_quantiles": 5}),
    "XQC": ("XQC", {"prioritized": True, "critic_dropout": 0.1}),
    "NPG": ("NPG", {"optimizer": "sgd", "optimizer_kwargs": MOMENTUM | {"weight_decay": 0.1}}),
    "TRPO": ("TRPO", {"optimizer_kwargs": {"weight_decay": 0.1}}),
    "BC": ("BC", {"env": "Pendulum-v1", "total_timesteps": 80}),
    "IQL": ("IQL", {"total_timesteps": 80}),
    "CQL": ("CQL", {"env": Masked, "conservative_coef": LINE, "total_timesteps": 80}),
    "PPO": ("PPO", SCHEDULES | {"batch_size": 12}),
}


@pytest.fixture
def graphs(monkeypatch):
    """Every graph that has been traced, under the quick backend."""
    traced, backend = [], torch._dynamo.lookup_backend("aot_eager")

    def counting(traced_graph, inputs, **_):
        traced.append(traced_graph)
        return backend(traced_graph, inputs)

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=counting))
    return traced


@pytest.fixture
def whole_updates(monkeypatch):
    made, call = [], UpdateGraph.__call__
    monkeypatch.setattr(UpdateGraph, "__call__", lambda *args: (call(*args), made.append(1))[0])
    return made


def case(label, **more):
    name, arguments = CASES[label]
    return small(name, **{"total_timesteps": 128, "lr": LINE} | arguments | more)


def assert_close(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=2e-4, rtol=0)


@pytest.mark.parametrize("label", slow_for_xqc(CASES))
@pytest.mark.wide(one_in=4)
def test_the_graph_equals_the_eager_update_and_is_traced_once(label, graphs, whole_updates):
    compiled, eager = fit(case(label, compile=True)), fit(case(label, compile=False))
    assert_close(compiled, eager)
    # A second is for PPO's smaller last minibatch, an actor's update, or a noisy network's acting.
    assert len(graphs) == (2 if label in ("PPO", *CONTINUOUS, "TwinDQN", "Rainbow") else 1)
    assert len(whole_updates) >= compiled.updates - 1
    assert (compiled.updates, compiled.global_step) == (eager.updates, eager.global_step)
    metrics, expected = (model.trainer.callback_metrics for model in (compiled, eager))
    for name in filter(lambda name: not name.startswith("time"), expected):
        assert metrics[name].item() == pytest.approx(expected[name].item(), abs=1e-3, rel=1e-3)


@pytest.mark.parametrize(
    "label",
    [pytest.param(x, marks=[] if x == "PPO" else pytest.mark.slow) for x in CASES],
)
def test_generated_code_equals_the_eager_update_and_resumes_exactly(label, whole_updates):
    compiled = fit(case(label, compile=True), callbacks=[SaveAt(64)])
    assert len(whole_updates) >= compiled.updates - 1
    assert_close(compiled, fit(case(label, compile=False)))
    assert_same_weights(compiled, fit(case(label, compile=True), "middle.ckpt"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "settings"),
    [
        ({"env": "ALE/Pong-v5", "env_kwargs": {"frame_size": 42}, "encoder": "fast"}, {}),
        ({"env": partial(AnySpaces, NESTED, Masked.action_space)}, {}),
        ({}, {"precision": "bf16-mixed"}),
    ],
)
def test_generated_code_for_images_nested_spaces_and_bf16(arguments, settings):
    moves = []
    for flag in (True, False):
        NESTED.seed(0)
        model = small("PPO", compile=flag, total_timesteps=64, optimizer="sgd", **arguments)
        before = weights_of(model)
        moves.append(weights_of(fit(model, **settings)) - before)
    assert (moves[0] - moves[1]).norm() < 0.02 * moves[1].norm()


def unhooked(**arguments):
    torch.manual_seed(0)
    return small("A2C", total_timesteps=96, **arguments)


def at_epoch_one(change):
    def hook(trainer, module):
        if trainer.current_epoch == 1:
            torch.manual_seed(0)
            change(module, trainer.optimizers[0])

    return lambda: {"callbacks": [LambdaCallback(on_train_epoch_start=hook)]}


class Halve(L.Callback):
    def on_after_backward(self, trainer, module):
        module.network.actor.head.weight.grad.mul_(0.5)


def flip(output):
    return -output


OBSTACLES = {
    "the loss alone.*Halve.on_after_backward": ({}, lambda: {"callbacks": [Halve()]}),
    "the loss alone.*optimiser is your own": ({"optimizer": torch.optim.Adagrad}, dict),
    "the loss alone.*scaler": (
        {},
        lambda: {"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 8.0))},
    ),
    "the loss alone.*weight or the optimiser has a hook": (
        {},
        at_epoch_one(lambda m, _: m.network.actor.head.weight.register_hook(flip)),
    ),
    "no effect.*a layer has a hook": (
        {},
        at_epoch_one(lambda m, _: m.network.actor.head.register_forward_hook(lambda *x: -x[2])),
    ),
    "no effect.*detect_anomaly": ({}, lambda: {"detect_anomaly": True}),
}


@pytest.mark.usefixtures("graphs")
@pytest.mark.parametrize("message", OBSTACLES)
@pytest.mark.wide(one_in=3)
def test_an_obstacle_is_honoured_and_named_once(message):
    arguments, settings = OBSTACLES[message]
    arguments = arguments | {"timesteps_per_epoch": 48}
    with pytest.warns(UserWarning, match=message) as caught:
        compiled = fit(unhooked(compile=True, **arguments), **settings())
    assert sum("compile=True" in str(warning.message) for warning in caught) == 1
    assert_close(compiled, fit(unhooked(compile=False, **arguments), **settings()))


@pytest.mark.usefixtures("graphs")
def test_an_encoder_that_cannot_be_traced_whole_still_trains():
    def model(flag):
        torch.manual_seed(0)
        encoder = nn.Sequential(nn.Linear(4, 8, bias=False), nn.BatchNorm1d(8), Branching())
        return unhooked(compile=flag, encoder=encoder)

    class Branching(nn.Module):
        def forward(self, features):
            return features if features.sum().item() > 1e9 else features.tanh()

    with pytest.warns(UserWarning, match=r"the loss alone.*torch\.compile raised"):
        assert_close(fit(model(True)), fit(model(False)))


def test_the_graph_follows_a_new_layer_a_new_group_and_a_new_rate(graphs, whole_updates):
    def change(model, optimizer):
        model.network.actor.body[1] = nn.Linear(4, 16)
        optimizer.add_param_group({"params": model.network.actor.body[1].parameters(), "lr": 0.1})
        optimizer.param_groups[0]["lr"] = 0.01

    compiled, eager = (
        fit(unhooked(compile=flag, timesteps_per_epoch=48), **at_epoch_one(change)())
        for flag in (True, False)
    )
    assert_close(compiled, eager)
    assert (len(graphs), len(whole_updates)) == (2, 4)


def test_without_a_compiler_or_a_pure_loss_it_says_so(monkeypatch):
    with pytest.warns(UserWarning, match="no effect.*REINFORCE works out its loss eagerly"):
        assert_same_weights(fit(small("REINFORCE", compile=True)), fit(small("REINFORCE")))
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.warns(UserWarning, match="no effect.*no-such-compiler was not found"):
        assert_same_weights(fit(unhooked(compile=True)), fit(unhooked()))
    with pytest.raises(ConfigError, match="compile must be true, false or 'auto'"):
        unhooked(compile="yes")


class Tanh(nn.Tanh):
    pass


def with_own_layer():
    model = unhooked()
    model.network.actor.body[2] = Tanh()
    return model


@pytest.fixture
def six_updates_repay(monkeypatch, graphs):
    monkeypatch.setattr("lit_drl.training.optimization.learners.UPDATES_THAT_REPAY_COMPILING", 6)


@pytest.mark.usefixtures("six_updates_repay")
@pytest.mark.parametrize(
    ("model", "settings", "compiles"),
    [
        (unhooked, {}, True),
        (lambda: small(with_methods("A2C", on_train_epoch_end=print)), {}, True),
        (lambda: small("A2C", total_timesteps=80), {}, False),
        (lambda: unhooked(encoder=nn.Linear(4, 4)), {}, False),
        (lambda: unhooked(optimizer=torch.optim.Adam), {}, False),
        (lambda: unhooked(env="ALE/Pong-v5", env_kwargs={"frame_size": 36}), {}, False),
        (lambda: small(with_methods("A2C", standardized=lambda _, x: x)), {}, False),
        (with_own_layer, {}, False),
        (unhooked, {"callbacks": [Halve()]}, False),
    ],
)
@pytest.mark.wide(one_in=3)
def test_auto_compiles_quietly_when_it_pays_and_nothing_is_the_users(
    model, settings, compiles, graphs
):
    fit(model(), **settings)
    assert bool(graphs) == compiles


@pytest.mark.usefixtures("six_updates_repay")
@pytest.mark.parametrize(("first", "then", "compiles"), [(80, 160, False), (96, 80, True)])
@pytest.mark.wide(one_in=2)
def test_a_resume_keeps_the_choice_of_auto(first, then, compiles, graphs):
    fit(lit_drl.A2C("CartPole-v1", num_envs=2, total_timesteps=first), callbacks=[SaveAt(32)])
    graphs.clear()
    with warnings.catch_warnings(action="ignore"):
        fit(lit_drl.A2C("CartPole-v1", total_timesteps=then), "middle.ckpt")
    assert bool(graphs) == compiles


@pytest.mark.parametrize("label", ["DQN", "SAC"])
@pytest.mark.wide(one_in=2)
def test_a_resume_traces_as_many_graphs_and_ends_with_the_same_bits(label, graphs):
    whole, count = fit(case(label, compile=True), callbacks=[SaveAt(64)]), len(graphs)
    assert_same_weights(whole, fit(case(label, compile=True), "middle.ckpt"))
    assert len(graphs) == 2 * count


def after_each_iteration(function):
    return [LambdaCallback(on_train_batch_end=lambda _, model, *rest: function(model))]


def test_gradients_and_changing_settings_are_those_of_the_eager_fit_in_one_graph(graphs):
    def watch_and_change(model):
        seen.append(model.network.value_head.weight.grad.clone())
        model.max_grad_norm, model.entropy_coef = 0.9 * model.max_grad_norm, 1 / model.timesteps

    seen = []
    for flag in (True, False):
        fit(
            unhooked(compile=flag, entropy_coef=0.1),
            callbacks=after_each_iteration(watch_and_change),
        )
    torch.testing.assert_close(seen[:6], seen[6:], atol=1e-5, rtol=1e-3)
    assert len(graphs) == 1


def test_a_number_in_the_loss_that_keeps_changing_ends_the_compiling(graphs, monkeypatch):
    def change(model):
        model.value_coef *= 0.9

    monkeypatch.setattr("lit_drl.training.optimization.graph.MOST_TRACES", 2)
    monkeypatch.setattr("lit_drl.training.optimization.learners.UPDATES_THAT_REPAY_COMPILING", 6)
    auto, eager = (
        fit(unhooked(compile=flag), callbacks=after_each_iteration(change))
        for flag in ("auto", False)
    )
    assert_close(auto, eager)
    assert len(graphs) == 2


def refusing(*_, **__):
    raise RuntimeError("not on this Python")


def failing_after_the_update(function, real=torch.compile, **options):
    return lambda *inputs: (real(function, backend="eager", fullgraph=True)(*inputs), 1 / 0)


@pytest.mark.usefixtures("six_updates_repay")
@pytest.mark.parametrize(
    "broken", [refusing, lambda function, **_: function, failing_after_the_update]
)
def test_whatever_fails_in_the_compiler_the_fit_is_the_eager_one(broken, monkeypatch):
    monkeypatch.setattr(torch, "compile", broken)
    assert_same_weights(fit(small("DQN")), fit(small("DQN", compile=False)))


def test_an_option_that_torch_has_dropped_is_left_out(monkeypatch):
    def spy(function, real=torch.compile, **settings):
        real(function, **settings)
        return settings["options"]

    monkeypatch.setitem(graph._SPEED_OPTIONS, "no_such_option", True)
    monkeypatch.setattr(torch, "compile", spy)
    options = graph.compile_apart(print, fullgraph=True)
    assert options.keys() == {*graph._SPEED_OPTIONS, "pattern_matcher"} - {"no_such_option"}
