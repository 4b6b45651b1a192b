"""Every argument shows with its default, and an assignment takes effect or is refused by name."""

import inspect
import re
import warnings
from collections import deque
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn

import lit_drl
from lit_drl.algorithms import BUILT_IN, ActorCritic, Algorithm, OffPolicyActorCritic, ValueBased
from lit_drl.errors import CheckpointError, ConfigError
from lit_drl.runs.help import help_page
from lit_drl.settings.plain import is_same
from scripts import argument_tables
from tests.helpers import ALL, CONTINUOUS, ROOT, SaveAt, assert_same_weights, fit, small

LINE = {"start": 0.3, "end": 0.1}
GAME = {"env": "tests.agents.games:NumberedDuel"}
# A value for each argument that differs from every module's default, and what it needs beside it.
OTHER = {
    "env": ("CartPole-v0", {}),
    "env_kwargs": ({"max_episode_steps": 5}, {}),
    "wrappers": ([{"class_path": "ClipReward", "init_args": {"max_reward": -0.5}}], {}),
    "subprocess_envs": (True, {}),
    "num_envs": (3, {}),
    "info_keys": (["prob"], {}),
    "total_timesteps": (96, {}),
    "timesteps_per_epoch": (16, {}),
    "gamma": (0.5, {}),
    "lr": (0.02, {}),
    "actor_lr": (0.02, {}),
    "seed": (9, {}),
    "eval_env": ("CartPole-v0", {}),
    "eval_env_kwargs": ({"max_episode_steps": 3}, {}),
    "eval_wrappers": ([{"class_path": "ClipReward", "init_args": {"max_reward": -0.5}}], {}),
    "eval_deterministic": (False, {}),
    "init_from": ("agent.ckpt", {}),
    "eval_episodes": (1, {}),
    "eval_max_steps": (3, {}),
    "eval_from_return": (-5.0, {}),
    "agents": (["first"], GAME),
    "opponents": ("random", GAME),
    "eval_opponents": (["random"], GAME),
    "agent_ids": (True, GAME),
    "pool_size": (2, GAME),
    "snapshot_interval": (9, GAME),
    "latest_opponent_rate": (0.1, GAME),
    "actor_keys": (["camera"], {}),
    "critic_keys": (["camera"], {}),
    "central_critic": (True, GAME),
    "encoder": (nn.Identity(), {}),
    "hidden_sizes": ([5], {}),
    "activation": ("tanh", {"activation": "relu"}),
    "normalize_observations": (False, {"normalize_observations": True}),
    "normalize_rewards": (False, {"normalize_rewards": True}),
    "optimizer": ("sgd", {}),
    "optimizer_kwargs": ({"eps": 0.1}, {}),
    "max_grad_norm": (1e-7, {}),
    "compile": (False, {}),
    "rollout_length": (9, {"batch_size": 8}),
    "updates_per_rollout": (3, {}),
    "batch_size": (6, {}),
    "buffer_size": (20, {}),
    "learning_starts": (40, {}),
    "target_update_interval": (3, {}),
    "target_tau": (0.3, {}),
    "prioritized": (True, {"prioritized": False}),
    "priority_alpha": (0.1, {"prioritized": True}),
    "priority_beta": (LINE, {"prioritized": True}),
    "clip_priorities": (True, {"prioritized": True}),
    "n_step": (4, {"advantage": "n_step"}),
    "freeze_statistics": (True, {}),
    "channels": ("first", {}),
    "max_set_size": (9, {}),
    "hindsight": (True, {}),
    "save_replay": (False, {}),
    "demonstrations": ("demonstrations", {}),
    "demonstration_fraction": (0.9, {"demonstrations": "demonstrations"}),
    "policy_warmup": (20, {}),
    "imitation_coef": (LINE, {}),
    "squash_mean": (True, {"env": "Pendulum-v1"}),
    "layer_norm": (False, {}),
    "epsilon": (LINE, {}),
    "double": (True, {"double": False}),
    "dueling": (True, {"dueling": False}),
    "dueling_center": ("max", {"dueling": True}),
    "noisy": (True, {"noisy": False}),
    "noise": ("independent", {"noisy": True}),
    "noise_sigma": (0.1, {"noisy": True}),
    "random_shift": (1, {}),
    "reset_interval": (24, {}),
    "reset_shrink": (0.9, {"reset_interval": 24}),
    "loss": ("huber", {}),
    "num_atoms": (5, {}),
    "v_min": (-3, {}),
    "v_max": (3, {}),
    "num_quantiles": (7, {}),
    "dropped_quantiles": (5, {}),
    "num_critics": (3, {}),
    "critic_layer_norm": (True, {}),
    "critic_dropout": (0.2, {}),
    "policy_delay": (3, {}),
    "exploration_noise": ("pink", {}),
    "temperature": (LINE, {"temperature": 1.0}),
    "initial_temperature": (0.5, {}),
    "target_entropy": (5.0, {}),
    "action_noise": (LINE, {}),
    "target_noise": (0.9, {}),
    "target_noise_clip": (0.01, {}),
    "advantage": ("n_step", {}),
    "gae_lambda": (0.1, {}),
    "shared_network": (True, {"baseline": "value"}),
    "entropy_coef": (LINE, {}),
    "bounds_coef": (3.0, {"env": "Pendulum-v1"}),
    "normalize_advantages": (True, {"normalize_advantages": False}),
    "orthogonal_init": (False, {}),
    "memory": ("gru", {}),
    "memory_size": (3, {"memory": "gru"}),
    "memory_inputs": (["action"], {"memory": "gru"}),
    "sequence_length": (2, {"memory": "gru"}),
    "value_coef": (9.0, {"baseline": "value"}),
    "update_epochs": (1, {}),
    "clip_range": (1e-4, {}),
    "kl_coef": (LINE, {}),
    "target_kl": (1e-9, {}),
    "desired_kl": (1e-9, {}),
    "episodes_per_env": (2, {}),
    "baseline": ("none", {}),
    "discount_weights": (True, {}),
    "max_kl": (0.1, {}),
    "fisher": ("kfac", {}),
    "cg_steps": (1, {}),
    "damping": (9.0, {}),
    "critic_epochs": (1, {}),
    "line_search_steps": (1, {}),
    "line_search_shrink": (0.1, {}),
}
EVERY_ARGUMENT = [(name, each) for name in ALL for each in BUILT_IN[name].declared_settings]
# The code behind an argument is mostly shared, so the quick tests fit only one module for each.
_FIRST = {each: (name, each) for name, each in reversed(EVERY_ARGUMENT)}
FITTED = [
    pytest.param(*case, marks=[] if case in _FIRST.values() else pytest.mark.slow)
    for case in EVERY_ARGUMENT
    if case[1] not in ("subprocess_envs", "eval_episodes")
]


def maker(name, argument):
    value, beside = OTHER[argument]
    if argument in ("env", "eval_env") and name in ("QLearning", *CONTINUOUS):
        value = "FrozenLake-v1" if name == "QLearning" else "Pendulum-v1"
    if (name, argument) == ("QRDQN", "loss"):
        value = "pinball"
    if beside is GAME and name in CONTINUOUS:
        beside = GAME | {"env_kwargs": {"continuous": True}}
    if "demonstration" in argument and not Path("demonstrations").exists():
        lit_drl.record("random", small(name).source.env, 2).save("demonstrations")
    beside = {key: x for key, x in beside.items() if key in BUILT_IN[name].declared_settings}
    return value, lambda **more: small(name, **{"total_timesteps": 64} | beside | more)


def assigned(model, argument, value):
    """False if it was refused, by name and without a trace."""
    before = dict(model.hparams)
    try:
        setattr(model, argument, value)
    except ConfigError as error:
        refusal = str(error)
    else:
        assert not is_same(before[argument], value)
        assert is_same(model.hparams[argument], value)
        return True
    assert argument in refusal
    assert model.hparams == before
    return False


@pytest.mark.filterwarnings("ignore:.*CartPole-v0")
@pytest.mark.parametrize("name", ALL)
@pytest.mark.wide(one_in=4)
def test_every_argument_is_taken_or_refused_by_name(name):
    outcomes = {}
    for argument in BUILT_IN[name].declared_settings:
        value, make = maker(name, argument)
        outcomes[argument] = assigned(make(), argument, value)
    assert outcomes["gamma"]
    assert not outcomes["seed"]


@pytest.mark.filterwarnings("ignore:.*CartPole-v0")
@pytest.mark.parametrize(("name", "argument"), FITTED)
@pytest.mark.wide(one_in=5)
def test_an_assignment_before_a_fit_equals_the_argument_and_reaches_the_checkpoint(name, argument):
    value, make = maker(name, argument)
    if assigned(model := make(), argument, value):
        assert_same_weights(fit(model, callbacks=[SaveAt(1)]), fit(make(**{argument: value})))
        assert is_same(lit_drl.load("middle.ckpt").hparams[argument], value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "argument"), EVERY_ARGUMENT)
def test_an_assignment_between_fits_equals_a_resume_with_the_argument(name, argument):
    value, make = maker(name, argument)
    model = fit(make(total_timesteps=32))
    model.trainer.save_checkpoint("first.ckpt")
    model.total_timesteps = 80
    if argument != "save_replay" and assigned(model, argument, value):
        resumed = fit(make(**{"total_timesteps": 80, argument: value}), "first.ckpt")
        assert_same_weights(fit(model), resumed)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("DQN", {"gamma": 0.5, "batch_size": 4, "updates_per_rollout": 3, "epsilon": 0.7}),
        ("SAC", {"target_tau": 0.5, "critic_dropout": 0.1, "actor_lr": 0.1, "policy_delay": 2}),
        ("PPO", {"entropy_coef": LINE, "batch_size": 8, "max_grad_norm": None}),
    ],
)
def test_an_assignment_in_mid_fit_equals_a_resume_with_the_argument(name, changes):
    def change(trainer, model, *_):
        for argument, value in changes.items() if model.timesteps == 128 else ():
            setattr(model, argument, value)

    whole = fit(small(name), callbacks=[SaveAt(128), LambdaCallback(on_train_batch_end=change)])
    assert_same_weights(whole, fit(small(name, **changes), "middle.ckpt"))
    assert not torch.equal(*(next(m.parameters()) for m in (whole, fit(small(name)))))


def test_a_batch_that_is_already_drawn_keeps_its_size():
    def halve(trainer, model, *_):
        model.batch_size = 4

    model = fit(small("DQN", n_step=1), callbacks=[LambdaCallback(on_train_batch_start=halve)])
    assert model.updates == 2 * 31


@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        ("rollout_length", 2, "rollout_length cannot change during a fit"),
        ("eval_episodes", 3, "eval_episodes cannot change during a fit"),
        ("n_step", 1, "n_step cannot change once this module has trained"),
        ("target_update_interval", None, "target_update_interval cannot change after construction"),
        ("batch_size", 101, "batch_size .* exceeds buffer_size"),
    ],
)
def test_what_cannot_change_in_mid_fit_says_why(argument, value, message):
    change = LambdaCallback(on_train_epoch_start=lambda _, model: setattr(model, argument, value))
    with pytest.raises(ConfigError, match=message):
        fit(small("DQN"), callbacks=[change])


def test_a_schedule_may_be_assigned_as_another_schedule_or_a_function():
    model = small("DQN", epsilon=LINE)
    model.lr = model.epsilon
    model.epsilon = lambda timestep: 0.25
    fit(model, callbacks=[SaveAt(256)])
    assert model.trainer.callback_metrics["train/epsilon"] == 0.25
    assert lit_drl.load("middle.ckpt").lr(128) == pytest.approx(0.2)


def test_an_assignment_reaches_the_checkpoint_of_a_subclass_that_hides_the_argument():
    class Fixed(lit_drl.A2C):
        def __init__(self):
            super().__init__("CartPole-v1", gamma=0.9, total_timesteps=128, eval_episodes=0, seed=0)

    model = Fixed()
    model.gamma = 0.5
    fit(model, callbacks=[SaveAt(64)])
    assert Fixed.load_from_checkpoint("middle.ckpt").gamma == 0.5
    assert_same_weights(model, fit(Fixed(), "middle.ckpt"))


def test_a_subclass_may_have_attributes_with_the_names_of_arguments():
    class Mine(lit_drl.PPO):
        def __init__(self, env, lr=0.01, **kwargs):
            super().__init__(env, lr=lr, total_timesteps=128, rollout_length=8, **kwargs)
            self.env, self.lr, self.encoder, self.memory = env, lr, nn.Linear(4, 2), deque()

    fit(Mine("CartPole-v1", 0.02, hidden_sizes=[4], eval_episodes=0), callbacks=[SaveAt(64)])
    model = fit(Mine("CartPole-v1"), "middle.ckpt")
    assert (model.encoder.out_features, model.memory, model.lr(0)) == (2, deque(), 0.02)


def test_a_subclass_may_have_arguments_with_the_names_of_ours_that_it_does_not_pass_on():
    class SAC(lit_drl.SAC):
        def __init__(self, env, channels=16, actor_lr=0.01, **kwargs):
            super().__init__(env, **kwargs)
            self.channels, self.actor_lr, self.reward_scale = channels, actor_lr, 0.1

        def configure_optimizers(self):
            pairs = (self.critic_parameters(), 0.5), (self.actor_parameters(), self.actor_lr)
            return [torch.optim.Adam(weights, lr) for weights, lr in pairs]

    whole = fit(small(SAC, channels=8, actor_lr=0.02, total_timesteps=64), callbacks=[SaveAt(32)])
    resumed = fit(SAC(whole.source.env), "middle.ckpt")
    assert_same_weights(whole, resumed)
    for model in (resumed, SAC.load_from_checkpoint("middle.ckpt")):
        assert (model.channels, model.actor_lr) == (8, 0.02)


def test_a_resume_runs_no_constructor_and_keeps_what_was_assigned():
    class Counted(lit_drl.A2C):
        built = 0

        def __init__(self, env, width=2, **kwargs):
            super().__init__(env, eval_episodes=0, total_timesteps=128, **kwargs)
            self.head, Counted.built = nn.Linear(4, width), Counted.built + 1

    fit(Counted("CartPole-v1", value_coef=0.3), callbacks=[SaveAt(64)])
    model = Counted("CartPole-v1")
    network, model.max_grad_norm = model.network, 7.0
    fit(model, "middle.ckpt")
    assert (Counted.built, model.max_grad_norm, model.value_coef) == (2, 7.0, 0.3)
    assert model.network is network
    fit(Counted("CartPole-v1", width=3), callbacks=[SaveAt(64)])
    with pytest.raises(CheckpointError, match="width=3, which the constructor of Counted needs"):
        fit(Counted("CartPole-v1"), "middle.ckpt")


@pytest.mark.parametrize("name", ALL)
def test_the_signature_and_the_help_have_every_argument_with_its_true_default(name):
    cls = BUILT_IN[name]
    with warnings.catch_warnings(action="ignore"):
        model = cls(small(name).source.env)
    parameters, page = (
        inspect.signature(cls).parameters,
        help_page("fit", [f"--model.help={name}"], {}),
    )
    assert parameters.keys() == model.hparams.keys()
    for argument, parameter in list(parameters.items())[1:]:
        assert f"--model.{argument} " in page
        if parameter.default not in (None, "auto"):
            value = getattr(model, cls.declared_settings[argument].attribute)
            assert is_same(value(0) if callable(value) else value, parameter.default)


def test_a_module_shows_its_own_defaults_and_not_those_of_another():
    page = " ".join(help_page("fit", ["--model.help=SAC"], {}).split())
    assert "--model.target_tau 0.01" in page
    assert "--model.buffer_size 1000000" in page
    assert "16 for a small network" not in page


def test_the_manuals_tables_are_current():
    assert argument_tables.PAGE.read_text() == argument_tables.page(), argument_tables.__doc__


@pytest.mark.parametrize("name", ALL)
def test_above_an_algorithm_stand_its_family_and_at_most_one_other(name):
    _, *bases = [cls for cls in BUILT_IN[name].__mro__ if cls.__module__.startswith("lit_drl")]
    others = set(bases) - {Algorithm, ActorCritic, ValueBased, OffPolicyActorCritic}
    assert len(others) <= 1
    assert others <= set(BUILT_IN.values())


@pytest.mark.slow
def test_a_type_checker_knows_the_arguments(monkeypatch, tmp_path):
    from mypy import api

    monkeypatch.chdir(ROOT)  # for its cache
    program = (
        "import lit_drl\n"
        "model = lit_drl.DQN('CartPole-v1', double=True, gamma=0.9, compile=False, loss='huber')\n"
        "model.epsilon = 0.1\n"
        "rate: float = model.epsilon(0) * model.batch_size\n"
        "lit_drl.PPO('CartPole-v1', gama=0.9)\n"
        "lit_drl.SAC('Pendulum-v1', batch_size='many')\n"
        "lit_drl.TRPO('CartPole-v1', fisher='kfac')\n"
    )
    (tmp_path / "program.py").write_text(program)
    report = api.run([str(tmp_path / "program.py")])[0]
    assert re.findall(r":(\d+): error", report) == ["5", "6", "7"], report
