"""Loading, resuming and fitting again, as Lightning documents them."""

import io
import signal
import warnings
from dataclasses import replace
from pathlib import Path

import fsspec
import lightning as L
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import ModelCheckpoint, OnExceptionCheckpoint, WeightAveraging
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import SLURMEnvironment
from torch import nn

import lit_drl
from benchmarks.learning import quiet_trainer
from lit_drl.cli.main import main
from lit_drl.errors import CheckpointError, ConfigError
from lit_drl.ranks import Ranks
from tests.helpers import ALL, SaveAt, assert_same_weights, fit, small, weights_of, with_methods
from tests.tiny_envs import Counter

LINE = {"start": 0.01, "end": 0}


@pytest.fixture
def bucket(monkeypatch):
    """A remote folder, in which even a small replay goes into files of its own."""
    monkeypatch.setattr("lit_drl.data.segments.SEGMENT_BYTES", 500)
    yield "memory://bucket"
    fsspec.filesystem("memory").rm("/bucket", recursive=True)


def test_load_from_checkpoint_takes_lightnings_whole_signature():
    model, load = fit(small("PPO"), callbacks=[SaveAt(256)]), lit_drl.PPO.load_from_checkpoint
    for loaded in (
        load(io.BytesIO(Path("middle.ckpt").read_bytes())),
        load("middle.ckpt", {"cuda:0": "cpu"}),
        load("middle.ckpt", lambda storage, _: storage),
        load(Path("middle.ckpt"), torch.device("cpu"), None, True, True),
    ):
        assert_same_weights(loaded, model)
    assert load("middle.ckpt", map_location="meta").network.actor.head.weight.is_meta
    Path("hparams.yaml").write_text(yaml.safe_dump(dict(model.hparams) | {"gamma": 0.5, "lr": 1}))
    loaded = load("middle.ckpt", hparams_file="hparams.yaml", lr=0.25)
    assert (loaded.gamma, loaded.lr(0)) == (0.5, 0.25)


def test_strict_false_loads_what_matches_and_names_the_rest():
    def configure_model(self):
        self.extra = nn.Linear(1, 1)

    model = fit(small("PPO"), callbacks=[SaveAt(256)])
    cls = with_methods("PPO", configure_model=configure_model)
    with pytest.raises(CheckpointError, match=r"extra\.weight is absent there"):
        cls.load_from_checkpoint("middle.ckpt")
    with pytest.warns(UserWarning, match=r"extra\.weight"):
        assert_same_weights(
            cls.load_from_checkpoint("middle.ckpt", strict=False).network, model.network
        )


def test_a_users_own_entries_and_edits_pass_through_the_checkpoint_hooks():
    def on_save_checkpoint(self, checkpoint):
        checkpoint["path"] = Path("mine")
        checkpoint["state_dict"]["renamed"] = checkpoint["state_dict"].pop("table")

    def on_load_checkpoint(self, checkpoint):
        self.path = checkpoint["path"]
        checkpoint["state_dict"]["table"] = checkpoint["state_dict"].pop("renamed")

    hooks = {"on_save_checkpoint": on_save_checkpoint, "on_load_checkpoint": on_load_checkpoint}
    cls = with_methods("QLearning", **hooks)
    model, resumed = fit(small(cls), callbacks=[SaveAt(128)]), small(cls)
    with pytest.raises(CheckpointError):
        cls.load_from_checkpoint("middle.ckpt")
    assert cls.load_from_checkpoint("middle.ckpt", weights_only=False).path == Path("mine")
    quiet_trainer().fit(resumed, ckpt_path="middle.ckpt", weights_only=False)
    assert_same_weights(model, resumed)


def test_a_remote_path_saves_resumes_loads_and_tidies_up_without_gathering_the_replay(
    bucket, monkeypatch
):
    gathered = []
    monkeypatch.setattr(Ranks, "gather", lambda _, value: gathered.append(value) or [value])
    latest, middle = ModelCheckpoint(f"{bucket}/latest"), SaveAt(160, f"{bucket}/middle.ckpt")
    model = fit(small("Rainbow"), callbacks=[latest, middle], enable_checkpointing=True)
    states = [value for value in gathered if isinstance(value, dict)]
    assert {key for s in states for part in s["replay"]["segments"] for key in part} == {
        "file",
        "first_row",
        "end_row",
    }
    assert_same_weights(model, fit(small("Rainbow"), middle.path))
    assert_same_weights(model, lit_drl.load(latest.best_model_path))
    assert_same_weights(model, lit_drl.Rainbow.load_from_checkpoint(latest.best_model_path))
    assert len(fsspec.filesystem("memory").ls("/bucket/latest")) == 2
    assert not list(Path().iterdir())


def test_the_command_line_keeps_a_run_in_a_remote_folder(bucket):
    quiet = ["--trainer.logger=false", "--model.eval_episodes=1", "--model.learning_starts=20"]
    main(
        ["fit", "-c", "cartpole/dqn", "--model.total_timesteps=100", f"--run.root={bucket}", *quiet]
    )
    (last,) = fsspec.filesystem("memory").glob("/bucket/*/last.ckpt")
    main(["fit", "--ckpt_path", f"memory:/{last}", "--model.total_timesteps=600"])
    assert lit_drl.load(f"memory:/{last}").timesteps >= 600
    assert not list(Path().iterdir())


def test_a_plugin_of_ones_own_gets_a_checkpoint_that_is_whole(monkeypatch):
    class Plugin(TorchCheckpointIO):
        pass

    monkeypatch.setattr("lit_drl.data.segments.SEGMENT_BYTES", 500)
    model = fit(small("DQN"), callbacks=[SaveAt(160)], plugins=[Plugin()])
    assert list(Path().iterdir()) == [Path("middle.ckpt")]
    assert_same_weights(model, fit(small("DQN"), "middle.ckpt", plugins=[Plugin()]))


def at_the_nth_step(count, event):
    def explore(self, observation, action_mask):
        steps.append(None)
        if len(steps) == count:
            event()
        return lit_drl.DQN.explore(self, observation, action_mask)

    steps = []
    return with_methods("DQN", explore=explore)


def test_slurms_requeue_signal_saves_between_iterations(monkeypatch):
    slurm = {"NTASKS": 1, "JOB_NAME": "job", "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    commands = []
    monkeypatch.setattr(
        "lightning.pytorch.trainer.connectors.signal_connector.call", commands.append
    )
    cls = at_the_nth_step(30, lambda: signal.raise_signal(signal.SIGUSR1))
    whole = fit(small(cls), plugins=[SLURMEnvironment()])
    assert commands == [["scontrol", "requeue", "7"]]
    assert lit_drl.DQN.load_from_checkpoint("hpc_ckpt_1.ckpt").timesteps == 64
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*restored")
        requeued = fit(small(cls), plugins=[SLURMEnvironment()])
    assert_same_weights(whole, requeued)
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


@pytest.mark.parametrize("from_a_file", [False, True])
def test_a_stop_in_mid_rollout_leaves_no_false_transition(from_a_file):
    cls = at_the_nth_step(31, lambda: 1 / 0)
    model = small(cls, Counter, env_kwargs={"longest": 99}, buffer_size=300, n_step=1)
    with pytest.raises(ZeroDivisionError):
        fit(model, callbacks=[OnExceptionCheckpoint(".")], enable_checkpointing=True)
    if from_a_file:
        model = cls(Counter)
    with pytest.warns(UserWarning, match="in the middle of a rollout"):
        fit(model, "on_exception.ckpt" if from_a_file else None)
    storage = model.loader.storage
    batch = storage.get(storage.indices(0, storage.rows_written))
    assert len(batch) == 256
    assert torch.equal(batch["next_observation"], batch["observation"] + torch.tensor([0, 1]))


@pytest.mark.parametrize("name", ALL)
@pytest.mark.wide(one_in=4)
def test_a_second_fit_with_a_larger_budget_is_a_resume(name):
    model = fit(small(name, lr=LINE, timesteps_per_epoch=None))
    model.trainer.save_checkpoint("end.ckpt")
    model.total_timesteps = 512
    resumed = small(name, lr=LINE, timesteps_per_epoch=None, total_timesteps=512)
    fit(resumed, "end.ckpt")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(eval mode|restored|spent)")
        assert_same_weights(fit(model), resumed)
    assert (model.lr(256), model.timesteps_per_epoch) == (0.005, 26)
    assert model.hparams == resumed.hparams
    model.total_timesteps = 700
    model.trainer.fit(model)
    assert model.timesteps >= 700
    with pytest.raises(ConfigError, match="total_timesteps must be a whole number"):
        model.total_timesteps = -1


UNUSUAL = {
    "DQN": {"dueling": True, "noisy": True, "n_step": 2, "activation": "tanh", "optimizer": "sgd"},
    "Rainbow": {"v_min": None, "v_max": None, "noisy": False, "gamma": 0.9},
    "PPO": {"normalize_rewards": True, "lr": LINE, "env_kwargs": {"max_episode_steps": 9}},
    "REINFORCE": {"baseline": "value", "wrappers": ["TimeAwareObservation"]},
    "QLearning": {"epsilon": 0.3},
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_arguments_left_at_their_defaults_take_the_checkpoints_values(name):
    whole = fit(small(name, seed=5, **UNUSUAL[name]), callbacks=[SaveAt(128)])
    resumed = fit(getattr(lit_drl, name)(whole.source.env), "middle.ckpt")
    assert_same_weights(whole, resumed)
    assert resumed.hparams == whole.hparams


def test_an_argument_that_is_given_wins_even_if_it_is_the_default():
    fit(small("PPO", update_epochs=3, target_kl=9.0, gamma=0.5), callbacks=[SaveAt(224)])
    resumed = fit(lit_drl.PPO("CartPole-v1", update_epochs=10, target_kl=None), "middle.ckpt")
    assert (resumed.update_epochs, resumed.target_kl, resumed.gamma) == (10, None, 0.5)
    assert resumed.updates == 2 * (7 * 3 + 10)


def test_a_default_that_has_changed_does_not_reach_an_old_run(monkeypatch):
    def program():
        return lit_drl.A2C("CartPole-v1", total_timesteps=256, eval_episodes=0, seed=0)

    whole = fit(program(), callbacks=[SaveAt(128)])
    declared = lit_drl.A2C.declared_settings
    for name, default in {"hidden_sizes": (7,), "lr": 0.5, "value_coef": 9.0}.items():
        monkeypatch.setitem(declared, name, replace(declared[name], default=default))
    assert program().value_coef == 9
    assert_same_weights(whole, fit(program(), "middle.ckpt"))
    tested = program()
    quiet_trainer().test(tested, ckpt_path="middle.ckpt", verbose=False)
    assert_same_weights(tested, lit_drl.load("middle.ckpt"))


def test_taking_arguments_keeps_what_the_user_did_to_the_module():
    def changed(model):
        model.network.actor.body[2] = nn.Softsign()
        model.note = "mine"
        return model

    whole = fit(changed(small("A2C", gamma=0.5)), callbacks=[SaveAt(128)])
    resumed = fit(changed(lit_drl.A2C("CartPole-v1", hidden_sizes=[16])), "middle.ckpt")
    assert_same_weights(whole, resumed)
    assert resumed.note == "mine"
    with pytest.raises(CheckpointError, match=r"WeightAveraging .* Give .*hidden_sizes"):
        fit(lit_drl.A2C("CartPole-v1"), "middle.ckpt", callbacks=[WeightAveraging()])


def test_a_subclass_takes_its_own_arguments_and_keeps_those_that_it_fixes():
    class Scaled(lit_drl.A2C):
        def __init__(self, env, scale=1.0, **kwargs):
            super().__init__(env, rollout_length=4, hidden_sizes=[8], **kwargs)
            self.scale = scale

        def update(self, loss):
            super().update(self.scale * loss)

    arguments = {"optimizer": "sgd", "total_timesteps": 256, "eval_episodes": 0}
    whole = fit(Scaled("CartPole-v1", 0.01, **arguments), callbacks=[SaveAt(128)])
    assert_same_weights(whole, fit(Scaled("CartPole-v1"), "middle.ckpt"))
    assert Scaled.load_from_checkpoint("middle.ckpt").scale == 0.01


def test_code_that_a_resume_lacks_is_asked_for():
    fit(small("A2C", optimizer=torch.optim.Adagrad), callbacks=[SaveAt(128)])
    with pytest.raises(CheckpointError, match="its optimizer was not given again"):
        fit(small("A2C"), "middle.ckpt")
    fit(small("A2C", wrappers=[lambda env: env]), callbacks=[SaveAt(128)])
    with pytest.warns(UserWarning, match="its wrappers was not given again"):
        fit(small("A2C"), "middle.ckpt")


@pytest.mark.parametrize(
    ("choose", "env", "during"),
    [
        (lambda *_: None, None, 1),
        (lambda *_: None, "ALE/Pong-v5", 2),
        (lambda *_: torch.set_num_threads(3), None, 3),
        (lambda model, _: lit_drl.tune_process(model, threads=2), None, 2),
        (lambda _, patch: patch.setenv("OMP_NUM_THREADS", "2"), None, 2),
    ],
)
def test_a_small_mlp_fits_on_one_thread_unless_the_user_chose(choose, env, during, monkeypatch):
    class Stop(L.Callback):
        def on_train_batch_start(self, *_):
            raise InterruptedError(torch.get_num_threads())

    monkeypatch.setattr("psutil.cpu_count", lambda logical=True: 2)
    monkeypatch.setattr("lit_drl.training.trainer.threads.AT_IMPORT", 2)
    monkeypatch.setattr("lit_drl.training.trainer.threads._pinned", None)
    monkeypatch.setattr("lit_drl.training.trainer.threads._suggested", None)
    for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(variable, raising=False)
    torch.set_num_threads(2)
    model = small("A2C", env, total_timesteps=16)
    choose(model, monkeypatch)
    before = torch.get_num_threads()
    with pytest.raises(InterruptedError, match=str(during)):
        fit(model, callbacks=[Stop()])
    assert torch.get_num_threads() == before
    assert weights_of(fit(model)).isfinite().all()
    assert torch.get_num_threads() == before
