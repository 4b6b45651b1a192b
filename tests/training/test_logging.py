"""All that reaches a logger is on the timestep axis."""

import lightning as L
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.demos.boring_classes import BoringModel

import lit_drl
from benchmarks.learning import quiet_trainer
from tests.helpers import SaveAt, fit, small, with_methods

HOOKS = [
    "on_train_start",
    "on_train_epoch_start",
    "on_train_batch_start",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_train_batch_end",
    "on_validation_start",
    "on_validation_epoch_start",
    "on_validation_batch_start",
    "on_validation_batch_end",
    "on_validation_epoch_end",
    "on_train_epoch_end",
]
EPOCHS = {"timesteps_per_epoch": 64, "eval_episodes": 1}


class Recorder(L.pytorch.loggers.Logger):
    name, version = "recorder", 0

    def __init__(self):
        super().__init__()
        self.rows = []

    def log_hyperparams(self, params, *args, **kwargs):
        self.hparams = params

    def log_metrics(self, metrics, step=None):
        self.rows.append((step, dict(metrics)))

    def points(self, key):
        return [(step, row[key]) for step, row in self.rows if key in row]

    def steps(self, key):
        return [step for step, _ in self.points(key)]


def logs_its_name(hook):
    return lambda trainer, module, *_: module.log(hook, 1.0, on_step=False, on_epoch=True)


@pytest.mark.parametrize("name", ["DQN", "A2C", "REINFORCE"])
def test_an_epochs_mean_from_any_hook_lies_at_the_epochs_end(name):
    logger, hooks = Recorder(), {hook: logs_its_name(hook) for hook in HOOKS}
    fit(small(name, **EPOCHS), logger=logger, callbacks=[callbacks.LambdaCallback(**hooks)])
    ends = logger.steps("val/return")
    assert ends == [64, 128, 192, 256] or name == "REINFORCE"
    for hook in HOOKS:
        assert logger.points(hook) == [(end, 1) for end in ends[: 1 if hook == HOOKS[0] else None]]


def test_steps_are_timesteps_while_log_every_n_steps_counts_iterations():
    def training_step(self, batch, batch_idx):
        lit_drl.A2C.training_step(self, batch, batch_idx)
        self.log("train/mine", float(self.timesteps))

    def validation_step(self, batch, batch_idx):
        lit_drl.A2C.validation_step(self, batch, batch_idx)
        self.log("val/mine", float(self.timesteps), on_step=True, on_epoch=False)

    cls = with_methods("A2C", training_step=training_step, validation_step=validation_step)
    for path, first in ((None, 0), ("middle.ckpt", 112)):
        logger = Recorder()
        fit(small(cls, **EPOCHS), path, logger=logger, log_every_n_steps=3, callbacks=[SaveAt(112)])
        assert logger.points("train/mine") == [
            (t, t) for t in (48, 96, 144, 192, 240, 256) if t > first
        ]
        assert logger.points("val/mine") == [(t, t) for t in (64, 128, 192, 256) if t > first]


@pytest.mark.parametrize("interval", ["step", "epoch"])
def test_the_learning_rate_monitor(interval):
    logger, monitor = Recorder(), callbacks.LearningRateMonitor(interval)
    model = small("A2C", lr={"start": 0.256, "end": 0}, optimizer="sgd", timesteps_per_epoch=64)
    fit(model, logger=logger, callbacks=[monitor], log_every_n_steps=1)
    assert logger.steps("lr-SGD") == list(range(0, 256, 16 if interval == "step" else 64))
    if interval == "step":
        assert all(lr == pytest.approx(0.256 - t / 1000) for t, lr in logger.points("lr-SGD"))


def test_the_device_and_throughput_monitors():
    logger = Recorder()
    monitors = [
        callbacks.DeviceStatsMonitor(cpu_stats=True),
        callbacks.ThroughputMonitor(lambda batch: 16, window_size=2),
    ]
    fit(small("A2C", **EPOCHS), logger=logger, callbacks=monitors, log_every_n_steps=4)
    assert logger.steps("DeviceStatsMonitor.on_train_batch_end/cpu_percent") == [64, 128, 192, 256]
    assert logger.points("train/samples") == [(t, t) for t in (64, 128, 192, 256)]


def test_validate_and_test_log_at_the_modules_timesteps():
    model, logger = fit(small("A2C")), Recorder()
    trainer = quiet_trainer(logger=logger)
    trainer.validate(model, verbose=False)
    trainer.test(model, verbose=False)
    assert logger.steps("val/return") == logger.steps("test/return") == [256]


def test_a_trainer_is_left_as_it_was_for_other_modules():
    class Student(BoringModel):
        def training_step(self, batch, batch_idx):
            self.log("mine", 1.0)
            return super().training_step(batch, batch_idx)

    logger, student = Recorder(), Student()
    student.teacher = small("DQN")
    trainer = quiet_trainer(logger=logger, max_steps=4, log_every_n_steps=2, limit_val_batches=0)
    trainer.test(student.teacher, verbose=False)
    trainer.fit(student)
    trainer.save_checkpoint("student.ckpt")
    assert logger.steps("mine") == [1, 3]
    assert "lit_drl" not in torch.load("student.ckpt")
    trainer.test(student, ckpt_path="student.ckpt", verbose=False)
