"""One table of scores serves `lit-drl recipes` and the manual."""

from functools import partial

import pytest

from benchmarks import atari, games, learning, tables
from benchmarks.minutes import report
from benchmarks.minutes.tasks import LIBRARIES
from benchmarks.sheet import read_rows
from lit_drl.cli.main import main
from lit_drl.config.recipes import recipe_names
from lit_drl.config.scores import read_scores
from tests.helpers import ROOT, fit, small
from tests.tiny_envs import TenSteps

TABLE = """recipe,seed,timesteps,score,goal_at,minutes,source,commit
acrobot/dqn,1,100000,-80,30000,3,benchmarks.learning,abc
acrobot/dqn,0,100000,-70,,1,benchmarks.learning,abc
acrobot/dqn,2,100000,-75,10000,1.5,benchmarks.learning,abc
acrobot/trpo,0,200000,-70,,2,benchmarks.learning,abc
taxi/qlearning,0,1000,8.25,,,compare taxi,abc
"""


@pytest.fixture
def scores(tmp_path):
    (tmp_path / "scores.csv").write_text(TABLE)
    return read_scores(tmp_path / "scores.csv")


def test_recipes_gives_the_mean_score_and_the_median_minutes_or_a_dash(scores, monkeypatch, capsys):
    monkeypatch.setattr("lit_drl.cli.commands.read_scores", lambda: scores)
    main(["recipes"])
    lines = [line.split()[:3] for line in capsys.readouterr().out.splitlines()]
    assert ["acrobot/dqn", "-75.0", "1.5"] in lines
    assert ["taxi/qlearning", "8.25", "?"] in lines
    assert ["hopper/droq", "-", "-"] in lines


def test_the_zoo_is_matched_only_within_its_budget(scores):
    assert learning.tables(scores)[0].replace("−", "-").splitlines()[2:] == [
        "| `acrobot/dqn` | 100k | 1.5 | 2 of 3, at 20k | -70.0, -80.0, -75.0 | -75.0 "
        "| -76.6 (100k) | yes |",
        "| `acrobot/trpo` | 200k | 2.0 | 0 of 1 | -70.0 | -70.0 | -83.1 (100k) | no |",
    ]


def test_a_game_is_passed_by_its_mean_and_only_where_drq_has_a_score():
    runs = [("Qbert", 0, 900, 9), ("Pong", 1, 0, 14), ("Pong", 0, -20, 12), ("Boxing", 0, 9.5, 9)]
    rows = [dict(zip(("game", "seed", "score", "minutes"), run, strict=True)) for run in runs]
    assert atari.table(rows).replace("−", "-").splitlines()[2:] == [
        "| Pong | 13 | -20.0, 0.0 | -10.0 | -20.7 | 14.6 | -9.1 | no |",
        "| Boxing | 9 | 9.5 | 9.5 | 0.1 | 12.1 | 9.0 | yes |",
        "| Qbert | 9 | 900 | 900 | 164 | 13455 |  |  |",
    ]


def test_a_lead_is_a_ratio_of_medians_and_only_a_bound_where_a_goal_was_not_reached():
    times = {
        "CartPole-v1": ([1, 2, 9], [1, 1, None], [4, 4, 4]),
        "Acrobot-v1": ([1], [], []),
        "Hopper-v5": ([1.25], [None], [10 / 4]),
    }
    rows = [
        {"library": library, "env": env, "seed": seed, "minutes": x or 3, "reached_at": x and 9}
        for env, each in times.items()
        for library, own in zip(LIBRARIES, each, strict=True)
        for seed, x in enumerate(own)
    ]
    assert report.table(rows).splitlines()[2:] == [
        "| CartPole | 475 | 1.00, 2.00, 9.00 | 1.00, 1.00, no | 4.00, 4.00, 4.00 | 0.50× | 2.00× |",
        "| Hopper | 2,000 | 1.25 | no | 2.50 | over 8.00× | 2.00× |",
        "| Geometric mean |  |  |  |  | over 2.00× | 2.00× |",
    ]


def test_the_listed_score_of_the_atari_recipe_is_that_of_its_own_game():
    def runs(rows):
        return {(row["seed"], row["score"], row["minutes"], row["commit"]) for row in rows}

    on_pong = [row for row in read_rows(ROOT / "docs/atari.csv") if row["game"] == "Pong"]
    assert runs(read_scores()["atari/fast"].rows) == runs(on_pong)


def test_each_recipe_for_several_agents_lists_the_scores_of_its_runs():
    def score(row):
        if row["lost_first"]:
            return -int(row["lost_first"]) - int(row["lost_second"])
        return float(row["beats_search"] or row["return"])

    rows, scores = read_rows(games.RESULTS), read_scores()
    for name in recipe_names():
        if name.startswith(("tictactoe/", "connectfour/", "spread/")):
            own = [row for row in rows if row["recipe"] == name]
            assert scores[name].each("score") == [score(row) for row in own]
            assert scores[name].each("minutes") == [float(row["minutes"]) for row in own]


def test_each_score_is_of_a_bundled_recipe():
    assert set(read_scores()) <= set(recipe_names())


def test_the_page_on_several_agents_has_its_table_as_it_is():
    page = (ROOT / "docs/several-agents.md").read_text()
    assert f"\n{games.table(read_rows(games.RESULTS))}\n\n" in page


def test_the_manual_has_the_tables_as_they_are():
    stale = [path.name for path, text in tables.pages().items() if text != path.read_text()]
    assert stale == [], tables.__doc__


def test_a_table_replaces_only_the_one_with_its_header():
    old, new, other = "| A |\n|---|\n| 1 |\n| 2 |", "| A |\n|---|\n| 3 |", "| A | B |\n|---|---|"
    assert (
        tables.with_table(f"{other}\n\n{old}\n\nText\n", new, "") == f"{other}\n\n{new}\n\nText\n"
    )
    with pytest.raises(SystemExit, match=r"page\.md must have this header once, not 0"):
        tables.with_table(other, new, "page.md")


@pytest.mark.parametrize(("fresh_return", "reached_at"), [(10, 96), (9, None)])
def test_a_goal_counts_only_if_fresh_episodes_confirm_it(fresh_return, reached_at, monkeypatch):
    def cut_short(evaluate, *arguments):
        return evaluate(*arguments, max_steps=fresh_return)

    monkeypatch.setattr("lit_drl.evaluate", partial(cut_short, learning.lit_drl.evaluate))
    to_goal = learning.TimeToGoal(10)
    model = fit(small("A2C", TenSteps, eval_episodes=2), callbacks=[to_goal])
    assert model.trainer.callback_metrics["val/return"] == 10
    assert to_goal.timesteps == reached_at
