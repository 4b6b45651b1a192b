"""What a stock Trainer shows."""

import re
import warnings

import lightning as L
import pytest
from lightning.pytorch.callbacks import ProgressBar, RichProgressBar, TQDMProgressBar

from tests.helpers import small


class Bars(L.Callback):
    def on_train_start(self, trainer, module):
        self.seen = [each for each in trainer.callbacks if isinstance(each, ProgressBar)]


@pytest.mark.parametrize("has_rich", [True, False])
def test_the_stock_bar_shows_the_budget_the_return_and_the_time_left(has_rich, monkeypatch, capsys):
    connector = "lightning.pytorch.trainer.connectors.callback_connector"
    monkeypatch.setattr(f"{connector}._RICH_AVAILABLE", has_rich)
    monkeypatch.setattr("lit_drl.training.trainer.progress.RequirementCache", lambda _: has_rich)
    monkeypatch.setattr("tqdm.std._screen_shape_wrapper", lambda: lambda _: (79, 24))
    trainer = L.Trainer(max_epochs=1, accelerator="cpu")
    stock = trainer.progress_bar_callback
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=UserWarning)
        trainer.fit(
            small(
                "PPO",
                "Pendulum-v1",
                total_timesteps=10**7,
                timesteps_per_epoch=448,
                eval_episodes=1,
                compile=False,
            )
        )
    output = capsys.readouterr()
    last = output.err.rstrip("\n").split("\r")[-1]
    assert re.search(r"448/10.0M timesteps, [\d:]+ left, return -\d+, val -\d+", last)
    assert len(last) < 80
    assert "Epoch" not in output.out + output.err
    assert trainer.progress_bar_callback is stock  # for the next module


@pytest.mark.parametrize(
    "make",
    [
        lambda: TQDMProgressBar(refresh_rate=5),
        lambda: RichProgressBar(leave=True),
        type("Mine", (RichProgressBar,), {}),
    ],
)
def test_a_bar_of_the_users_is_left_alone(make):
    own, bars = make(), Bars()
    L.Trainer(callbacks=[own, bars], logger=False).fit(small("A2C", total_timesteps=16))
    assert bars.seen == [own]
