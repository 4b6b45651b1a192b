from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image

from lit_drl.cli.main import main
from lit_drl.envs.backends.atari import AtariOptions
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError
from lit_drl.playback.episode import AtariWithScreen
from lit_drl.playback.play import play, value_figure
from lit_drl.playback.thoughts import WIDTH
from tests.helpers import SaveAt, fit, small


@pytest.mark.parametrize(
    ("name", "env", "width"),
    [
        ("DQN", None, 600),
        ("C51", None, 600),
        ("QRDQN", None, 600),
        ("PPO", "Pendulum-v1", 500),
        ("TQC", "Pendulum-v1", 500),
        ("A2C", "ALE/Pong-v5", 320),
        ("QLearning", "FrozenLake-v1", 256),
    ],
)
@pytest.mark.wide(one_in=3)
def test_a_video_with_the_agents_thoughts_and_a_value_plot(name, env, width):
    files = {"video": Path("a folder/out.mp4"), "value_plot": Path("value.png")}
    assert play(small(name, env), thoughts=True, max_steps=5, **files)[1] == 5
    about, *frames = imageio_ffmpeg.read_frames("a folder/out.mp4")
    assert (len(frames), about["size"][0]) == (5, width + WIDTH)
    assert np.frombuffer(frames[0], np.uint8).reshape(-1, width + WIDTH, 3)[:, width:].std() > 10
    assert Image.open("value.png").width > 500


def test_the_command_writes_a_gif_and_opens_a_window(monkeypatch, capsys):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    fit(small("REINFORCE"), callbacks=[SaveAt(1)])
    main(["play", "middle.ckpt", "--video", "out.gif", "--thoughts", "--max_steps", "4"])
    assert Image.open("out.gif").n_frames == 4
    main(["play", "middle.ckpt", "--max_steps", "3"])
    assert "Score: 3 in 3 steps" in capsys.readouterr().out


def test_the_atari_screen_keeps_in_step_with_the_game():
    env = AtariWithScreen(AtariOptions.of(EnvSource("ALE/Pong-v5")))
    env.reset(seed=1)
    for action in np.random.default_rng(0).integers(6, size=150):
        frame = env.step(action)[0][-1]
    shrunk = Image.fromarray(env.render()).convert("L").resize((84, 84), Image.Resampling.BOX)
    assert np.abs(np.asarray(shrunk, float) - frame)[15:80, 70:76].mean() < 3  # the agent's paddle


def test_the_value_plot_shows_the_discounted_return():
    real, predicted = value_figure([7, 8, 9], [0.0, 0.0, 4.0], 0.5).axes[0].lines
    assert (list(real.get_ydata()), list(predicted.get_ydata())) == ([1, 2, 4], [7, 8, 9])


def test_what_cannot_be_shown_is_refused():
    with pytest.raises(ConfigError, match="ending of video"):
        play(small("DQN"), video=Path("out.avi"))
    with pytest.raises(ConfigError, match="no critic"):
        play(small("REINFORCE"), value_plot=Path("value.png"))
