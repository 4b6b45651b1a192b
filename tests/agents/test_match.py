"""`match`, and the command line with several agents."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import lit_drl
from benchmarks.games import lost_games
from lit_drl.cli.main import main
from lit_drl.errors import ConfigError
from lit_drl.examples.connect_four import ColumnEncoder, two_move_search
from tests.agents.games import TICTACTOE, Nim, perfect_nim, take_one
from tests.helpers import ROOT, fit, small


def test_a_match_counts_for_each_seat():
    result = lit_drl.match(perfect_nim, perfect_nim, Nim, games=5)
    assert result.seats == {
        "first": {"wins": 3, "draws": 0, "losses": 0},
        "second": {"wins": 0, "draws": 0, "losses": 2},
    }
    assert str(result).splitlines()[-2].split() == ["All", "3", "0", "2"]


def test_random_tictactoe_ends_as_often_as_is_known():
    first = lit_drl.match("random", "random", TICTACTOE, games=600, agents=["player_1"])
    shares = np.array([first.wins, first.draws, first.losses]) / 600
    np.testing.assert_allclose(shares, [0.585, 0.127, 0.288], atol=0.06)


@pytest.mark.filterwarnings("error:Both players")
def test_one_game_played_over_and_over_is_noticed():
    with pytest.warns(UserWarning, match="the same game every time"):
        assert lit_drl.match(perfect_nim, take_one, Nim, games=20).losses == 0
    assert lit_drl.match(perfect_nim, take_one, Nim, games=40, random_moves=1).wins > 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give an env"),
        ({"env": "CartPole-v1"}, "This needs a PettingZoo env"),
        ({"env": Nim, "agents": ["*"]}, "leaves none"),
        ({"env": Nim, "games": 0}, "games must be"),
    ],
)
def test_a_match_that_cannot_be_played_is_refused(arguments, message):
    with pytest.raises(ConfigError, match=message):
        lit_drl.match("random", "random", **arguments)


def test_the_two_move_search_wins_blocks_and_sets_up_no_win():
    def choices(*rows):
        cells = np.array([list(row) for row in ["......."] * (6 - len(rows)) + list(rows)])
        seen = {"observation": np.stack([cells == "X", cells == "O"], -1)}
        return {two_move_search(seen, np.random.default_rng(seed)) for seed in range(60)}

    assert choices("X.....O", "X.....O", "X.....O") == {0}
    assert choices("XX.....", "OOO..X.") == {3}
    assert choices("OOO....", "XOX..XX") == {0, 1, 2, 4, 5, 6}


def test_the_column_encoder_looks_around_the_cell_where_a_piece_would_land():
    pieces = torch.zeros(1, 6, 7, 2)
    pieces[0, 5, 2, 0] = pieces[0, 4, 2, 1] = 1
    encoder = ColumnEncoder()
    encoder.layers = torch.nn.Identity()
    windows = encoder({"observation": pieces}).view(7, 7, 7, 3)
    assert windows[:, 3, 3, 2].all()  # each centre is empty
    assert windows[2, 4:, 3].tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]  # theirs, ours, floor
    assert windows[3, 3, 2].tolist() == [1, 0, 0]


def test_the_search_of_tictactoe_tells_perfect_play_from_a_flaw():
    from functools import cache

    from pettingzoo.classic.tictactoe.board import Board

    @cache
    def best(own, other):
        """The value and the move, by minimax on PettingZoo's own winning lines."""
        if any(other >= set(line) for line in Board.winning_combinations):
            return -1, None
        free = set(range(9)) - own - other
        return max(((-best(other, own | {cell})[0], cell) for cell in free), default=(0, None))

    def perfect(seen):
        planes = seen["observation"].reshape(9, 2).T
        return best(*(frozenset(np.flatnonzero(plane).tolist()) for plane in planes))[1]

    def flawed(seen):
        is_centre_taken = seen["observation"].sum() == 1 and seen["observation"][1, 1, 1]
        return 1 if is_centre_taken else perfect(seen)

    assert lost_games(perfect, True) == lost_games(perfect, False) == 0
    assert lost_games(flawed, True) == 0 < lost_games(flawed, False)
    assert lit_drl.match(perfect, "random", TICTACTOE, games=40).losses == 0


@pytest.fixture
def checkpoint():
    """Its agent takes the first free cell."""
    model = small("PPO", TICTACTOE, env_kwargs={"screen_height": 120}, total_timesteps=32, lr=0)
    model.network.actor.head.bias.data -= 10 * torch.arange(9)
    fit(model).trainer.save_checkpoint("agent.ckpt")
    return "agent.ckpt"


def test_lit_drl_match(checkpoint, capsys):
    main(["match", checkpoint, checkpoint, "--games", "4"])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[2:4] == [["player_1", "2", "0", "0"], ["player_2", "0", "0", "2"]]


def test_a_person_plays_the_agent(checkpoint, capsys, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("4\nnine\n0\n2\n6\n"))
    main(["play", checkpoint, "--human"])
    shown = capsys.readouterr().out
    assert "'nine' is not one of the moves" in shown
    assert "'0' is not one of the moves" in shown
    assert " O O X\n 3 X 5\n X 7 8\n\nYou win." in shown


def test_a_game_is_recorded(checkpoint, capsys):
    main(["play", checkpoint, "--video", "game.gif", "--opponent", checkpoint])
    assert "in 7 steps" in capsys.readouterr().out
    assert Image.open("game.gif").n_frames == 8
    with pytest.raises(SystemExit):
        main(["play", checkpoint, "--video", "game.gif", "--thoughts"])
    assert "--thoughts cannot be used" in capsys.readouterr().err


def test_check_describes_the_agents(capsys):
    main(["check", "tests.agents.games:Leavers", "--steps", "20"])
    shown = " ".join(capsys.readouterr().out.split())
    assert "Agents early, steady, late. They act together" in shown
    assert "agents/steady/return 5" in shown
    assert "Resume restores an episode in progress exactly Faults none" in shown


def test_a_fit_from_a_config_and_its_resume(capsys):
    Path("nim.yaml").write_text(
        "model:\n  class_path: PPO\n  init_args:\n    env: tests.agents.games:Nim\n"
        "    opponents: [self, random]\n    eval_opponents: {'*': tests.agents.games:take_one}\n"
        "    total_timesteps: 64\n    rollout_length: 8\n    eval_episodes: 4\n"
    )
    main(["fit", "--config", "nim.yaml", "--trainer.logger", "false"])
    assert "as second against take_one: " in capsys.readouterr().out
    (last,) = Path("runs").glob("*/last.ckpt")
    main(["fit", "--ckpt_path", str(last), "--model.total_timesteps", "128"])
    assert lit_drl.load(last).timesteps == 128


@pytest.mark.slow
def test_compare_and_tune(mlflow_client, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    Path("nim.yaml").write_text(
        "model:\n  class_path: PPO\n  init_args:\n    env: tests.agents.games:Nim\n"
        "    total_timesteps: 512\n    timesteps_per_epoch: 128\n    rollout_length: 8\n"
    )
    Path("study.yaml").write_text(
        "recipe: nim.yaml\nseeds: [0]\n"
        "variants: {Pool: {}, Latest: {model.latest_opponent_rate: 1}}\n"
        "baselines: {perfect: tests.agents.games:perfect_nim}\n"
    )
    comparison = lit_drl.compare("study.yaml")
    assert not comparison.failures
    assert "perfect" in comparison.report.read_text()
    Path("search.yaml").write_text(
        "recipe: nim.yaml\ntrials: 2\nseeds: [100]\nsearch: {model.pool_size: [2, 5]}\n"
    )
    assert lit_drl.tune("search.yaml").best.exists()
