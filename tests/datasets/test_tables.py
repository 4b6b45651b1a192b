"""A table as people save it gives the same dataset as a clean one, or says why not."""

import gzip
import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.datasets.messages import DatasetWarning
from lit_drl.datasets.opening import looks_like_dataset, open_dataset
from lit_drl.errors import ConfigError
from tests.datasets.logs import COLUMNS, LOG, contents, read

pytestmark = pytest.mark.filterwarnings("error::lit_drl.datasets.messages.DatasetWarning")

HEADER, *ROWS = LOG.splitlines()
GERMAN = LOG.replace(",", ";").replace(".", ",")
CLEAN = {
    "observations": [
        *([20.5, 1200.25], [21.25, 1300.5], [22, 1400]),
        *([18.5, 900.75], [19, 950]),
        *([25, 2000], [24.5, 1900], [24, 1800], [23.5, 1700]),
    ],
    "next_observations": [
        *([21.25, 1300.5], [22, 1400], [22, 1400]),
        *([19, 950], [19, 950]),
        *([24.5, 1900], [24, 1800], [23.5, 1700], [23.5, 1700]),
    ],
    "actions": [0, 1, 1, 1, 0, 0, 0, 1, 0],
    "masks": None,
    "next_masks": None,
    "rewards": [-1.5, 0.5, 2, -3, -2.25, 1, 1.5, 0.25, 4],
    "episode_starts": [0, 3, 5, 9],
    "terminated": [True, False, True],
    "has_final_observation": [False] * 3,
}


def lines(*rows):
    return "\n".join(rows) + "\n"


def with_times(write):
    return re.sub(r"(?m)^(\d+),(\d)", lambda row: f"{row[1]},{write(int(row[2]))}", LOG)


SAVED = {
    "clean": LOG,
    "decimal commas": GERMAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', LOG),
    "points between thousands": re.sub(r";(\d)(\d{3})", r";\1.\2", GERMAN),
    "commas between thousands": re.sub(r",(\d)(\d{3}[.\d]*)", r',"\1,\2"', LOG),
    "spaces between thousands": re.sub(r";(\d)(\d{3})", ";\\1\u202f\\2", GERMAN),
    "tabs": LOG.replace(",", "\t"),
    "bars": LOG.replace(",", " | "),
    "aligned with spaces": "# " + LOG.replace(",", "    "),
    "Excel's own first line": "sep=;\n" + GERMAN,
    "Windows": LOG.replace("\n", "\r\n").encode("cp1252"),
    "an old Mac": LOG.replace("\n", "\r").encode("mac-roman"),
    "a byte order mark": LOG.encode("utf-8-sig"),
    "UTF-16": LOG.encode("utf-16"),
    "UTF-16 without a mark": LOG.encode("utf-16-be"),
    "compressed": gzip.compress(LOG.encode()),
    "capitals": LOG.upper(),
    "a title": "Boiler 3, reward and load\n\nExported on Monday\n" + LOG,
    "empty rows": LOG.replace("true\n", "true\n\n,,,,,,\n  \n"),
    "reversed rows": lines(HEADER, *ROWS[::-1]),
    "a repeated header": lines(HEADER, *ROWS[:3], HEADER, *ROWS[3:]),
    "a comment": lines(HEADER, *ROWS[:3], "# restarted", *ROWS[3:]),
    "trailing separators": lines(HEADER, *(row + "," for row in ROWS)),
    "a note on one row": lines(HEADER + ",note", ROWS[0] + ',"a\nb"', *ROWS[1:]),
    "typeset minus signs": LOG.replace("-", "−"),
    "only the ends marked": LOG.replace("false", ""),
    "yes and no": LOG.replace("false", "No").replace("true", "Yes"),
    "zeros after a power cut": LOG + "\0" * 40,
    "timestamps": with_times(lambda step: f"2024-03-01T10:0{step}:00+01:00"),
    "days first": with_times(lambda step: f"{11 + step}.03.2024 10:00"),
    "months first": with_times(lambda step: f"3/{11 + step}/24 1:00 PM"),
    "milliseconds": with_times(lambda step: f'"13.03.2024 10:00:00,{step}50"'),
    "a clock": with_times(lambda step: f"9:0{step}"),
    "a jittery clock": with_times(lambda step: step + 0.1 * (step % 2)),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("block", [40, 2**21])
def test_a_saved_form_gives_the_clean_dataset(form, block, monkeypatch):
    monkeypatch.setattr("lit_drl.datasets.tables.text.BLOCK_CHARACTERS", block)
    assert contents(read(SAVED[form])) == CLEAN


def test_a_frame_a_parquet_file_and_arrays_agree():
    frame = pd.read_csv(io.StringIO(LOG)).sample(frac=1, random_state=0)
    frame.astype({"run": "category"}).to_parquet("log.parquet")
    ends = np.isin(np.arange(9), [2, 8]), np.arange(9) == 4
    datasets = [
        OfflineDataset.from_table(frame.set_index(["run", "step"]), **COLUMNS),
        OfflineDataset.from_table("log.parquet", **COLUMNS),
        OfflineDataset.from_arrays(
            CLEAN["observations"], CLEAN["actions"], CLEAN["rewards"], *ends
        ),
    ]
    for dataset in datasets:
        assert contents(dataset) == CLEAN
        assert dataset.fingerprint == read().fingerprint
        assert dataset.returns.tolist() == [1, -5.25, 6.75]
    assert read(LOG.replace("20.5", "20.6")).fingerprint != read().fingerprint


@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.integers(0, 2**16),
)
def test_any_log_survives_being_shuffled_and_saved(lengths, marks, encoding, seed):
    rng, steps = np.random.default_rng(seed), sum(lengths)
    values = (rng.normal(size=(steps, 4)) * 10.0 ** rng.integers(-8, 9, 4)).astype(np.float32)
    episodes = np.repeat(np.arange(len(lengths)), lengths)
    frame = pd.DataFrame(values, columns=["x_2", "x_10", "ü", "r"]).assign(
        e=episodes, t=range(steps)
    )
    frame = frame.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    frame.to_csv("any.csv", sep=marks[0], decimal=marks[1], encoding=encoding)
    space = spaces.Box(-np.inf, np.inf, (1,))
    dataset = OfflineDataset.from_table("any.csv", "x_*", "Ü", "r", "e", "t", action_space=space)
    expected = OfflineDataset.from_arrays(
        values[:, :2], values[:, 2], values[:, 3], episode_ids=episodes, action_space=space
    )
    assert contents(dataset) == contents(expected)


FAULTS = [
    (LOG.replace("21.25", ""), "row 3, column 'température' has no value"),
    ("Title\n\n" + LOG.replace("-2.25", "NaN"), "row 8, column 'reward' has no value"),
    (LOG.replace("950,0", "950,"), "row 6, column 'heater' has no value"),
    (LOG.replace("0.5,false", "0.5,"), "row 3, column 'done' has no value"),
    (LOG.replace("2,1,19", ",1,19"), "row 6, column 'run' has no value"),
    (LOG.replace("950", "#DIV/0!"), "row 6, column 'load' is '#DIV/0!'"),
    (LOG.replace("950", "1e39"), r"row 6, column 'load' is 1e\+39"),
    (LOG.replace("950,0", "950,2"), r"row 6, column 'heater' is 2, .*Discrete\(2\)"),
    (LOG.replace("950,0", "950,0.5"), "row 6, column 'heater' is 0.5"),
    (re.sub(r"(0|5),[01],", r"\1,idle,", LOG), "row 2, column 'heater' is 'idle'.*categories"),
    (LOG.replace("950", "no"), "row 6, column 'load' is 'no'"),
    (with_times(lambda step: "noon"), "row 2, column 'step' is 'noon'.*time_format"),
    (LOG.replace("10,3,", "10,5,"), "row 10, column 'step' comes 3 after row 9"),
    (LOG.replace("10,3,", "10,2,"), "row 10, column 'step' has the same time as row 9"),
    (LOG.replace("0.5,false", "0.5,true"), "row 3, column 'done' ends episode 1, .* row 4"),
    (LOG.replace("0.5,false", "0.5,2"), "row 3, column 'done' is 2"),
    (LOG.replace("21.25", "21,25"), "row 3: it has 8 cells.*decimal comma"),
    (LOG[:-12], "row 10: it has 4 cells"),
    (LOG.replace("19,", '"19,'), "row 6: a quote is never closed"),
    (LOG.replace("load", "loads"), "no column 'load'.*Did you mean 'loads'"),
    (LOG.replace("heater", "load"), "several columns that 'load' may mean"),
    (with_times(lambda step: f"0{step + 1}/02/2024"), "row 2, .*the day or the month"),
    (HEADER, "a header, but no rows"),
    ("", "is empty"),
    (gzip.compress(LOG.encode())[:-20], "Cannot read log.csv"),
    (b"PAR1 and no more", "Cannot read log.csv"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[each[1] for each in FAULTS])
def test_a_fault_is_named_by_row_and_column(content, message):
    with pytest.raises(ConfigError, match=message):
        read(content)


def test_a_shuffled_table_names_the_row_of_the_file():
    with pytest.raises(ConfigError, match="row 2, column 'heater' is 7"):
        read(lines(HEADER, *ROWS[::-1]).replace("1700,0", "1700,7"))


def test_a_pickle_is_never_opened():
    pd.read_csv(io.StringIO(LOG)).to_pickle("log.pkl")
    with pytest.raises(ConfigError, match="never opened"):
        OfflineDataset.from_table("log.pkl", **COLUMNS)


def test_an_unclear_mark_or_date_is_asked_about():
    table = 'x,u\n"1,250",0\n"2,500",1\n'
    Path("log.csv").write_text(table)
    arguments = {
        "table": "log.csv",
        "observation": "x",
        "action": "u",
        "action_space": spaces.Discrete(2),
    }
    with pytest.raises(ConfigError, match=r"row 2, column 'x' is '1,250'.*decimal=','"):
        open_dataset(arguments)
    for decimal, expected in ((",", [[1.25], [2.5]]), (".", [[1250], [2500]])):
        assert contents(open_dataset(arguments | {"decimal": decimal}))["observations"] == expected
    dated = with_times(lambda step: f"0{step + 1}/02/2024")
    assert contents(read(dated, time_format="%d/%m/%Y")) == CLEAN


def test_units_and_totals_are_left_out_aloud():
    with pytest.warns(DatasetWarning) as caught:
        dataset = read(lines(HEADER, ",,°C,W,,€,", *ROWS, "Total,,198.25,13151.5,4,2.5,"))
    assert [str(each.message) for each in caught] == [
        "log.csv, row 2 is taken for units, and left out.",
        "log.csv, row 12 is taken for a total, and left out.",
    ]
    assert contents(dataset) == CLEAN


def test_a_dropped_row_or_a_gap_cuts_the_episode():
    dropped = read(LOG.replace("24.5", ""), missing="drop")
    without_the_row = LOG.replace(ROWS[6] + "\n", "")
    assert contents(dropped) == contents(read(without_the_row, gaps="split"))
    assert dropped.episode_starts.tolist() == [0, 3, 5, 6, 8]
    assert dropped.terminated.tolist() == [True, False, False, True]
    assert read(without_the_row, gaps="ignore").episode_starts.tolist() == [0, 3, 5, 8]


def small(text, **arguments):
    Path("log.csv").write_text(text.replace(" ", "\n"))
    space = spaces.Discrete(2)
    return OfflineDataset.from_table("log.csv", "x", "u", "r", action_space=space, **arguments)


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("e,x,u,r,d 1,1,0,5,0 1,2,1,6,1 1,3,,, 2,7,1,8,0 2,9,,,", {"episode": "e"}),
        ("e,x,u,r,d 1,1,0,5,0 1,2,1,6,0 1,3,,0,1 2,7,1,8,0 2,9,,0,0", {"episode": "e"}),
        ("x,u,r,d 1,0,5,0 2,1,6,1 3,,, 7,1,8,0 9,,,", {}),
        ("x,u,r,d 1,0,,0 2,1,5,0 3,,6,1 7,1,,0 9,,8,0", {"reward_is_late": True}),
        ("x,u,r,d 1,0,0,0 2,1,5,0 3,1,6,1 7,1,0,0 9,0,8,0", {"reward_is_late": True}),
        ("x,u,r,y,d 1,0,5,2,0 2,1,6,3,1 7,1,8,9,0", {"next_observation": "y"}),
    ],
)
def test_the_ways_to_log_a_final_observation(text, arguments):
    assert contents(small(text, terminated="d", **arguments)) == {
        "observations": [[1], [2], [7]],
        "next_observations": [[2], [3], [9]],
        "actions": [0, 1, 1],
        "masks": None,
        "next_masks": None,
        "rewards": [5, 6, 8],
        "episode_starts": [0, 2, 3],
        "terminated": [True, False],
        "has_final_observation": [True, True],
    }


@pytest.mark.parametrize(
    "text", ["e,x,u,r 1,1,0,0 1,2,,5 2,7,1,0 2,9,,8", "e,x,u,r 1,1,0, 1,2,1,5 2,7,1, 2,9,0,8"]
)
def test_a_late_reward_is_pointed_out(text):
    with pytest.raises(ConfigError, match=r"row \d, column .*reward_is_late=True"):
        small(text, episode="e")


def test_without_an_episode_column_a_clock_may_restart_only_after_an_ending():
    text = "t,x,u,r,d 0,1,0,0,0 1,2,0,0,1 0,3,0,0,0 1,4,0,0,0"
    assert small(text, time="t", terminated="d").episode_starts.tolist() == [0, 2, 4]
    with pytest.raises(ConfigError, match=r"row 4, column 't' has the same time as row 2.*episode"):
        small(text, time="t")


def test_without_a_time_column_an_episode_must_be_together():
    with pytest.raises(ConfigError, match="row 4, column 'e' returns to episode a"):
        small("e,x,u,r a,1,0,0 b,2,0,0 a,3,0,0", episode="e")


def test_an_unused_column_of_endings_gets_a_warning():
    with pytest.warns(DatasetWarning, match="give terminated='done'"):
        assert not read(terminated=None).terminated.any()


@pytest.mark.parametrize(
    ("actions", "space"),
    [
        ([0, 1, 2], spaces.Discrete(3)),
        ([1.0, -1.0, 0.0], spaces.Discrete(3, start=-1)),
        ([0, 40, 80], spaces.Box(0, 80, (1,))),
    ],
)
def test_whole_numbers_are_not_taken_for_choices_in_silence(actions, space):
    with pytest.warns(DatasetWarning, match=re.escape(f"taken for {space}")):
        dataset = OfflineDataset.from_table(pd.DataFrame({"x": 0.5, "u": actions}), "x", "u")
    assert dataset.action_space == space
    assert not dataset.has_rewards


def test_a_feature_that_float32_cannot_resolve_gets_a_warning():
    frame = pd.DataFrame({"clock": 1.7e9 + np.arange(3), "u": [0.1, 0.2, 0.3]})
    with pytest.warns(DatasetWarning, match="column 'clock' varies by 2 around 1700000000"):
        OfflineDataset.from_table(frame, "clock", "u")


@pytest.mark.parametrize("file", [None, "log.csv", "log.parquet"])
def test_vectors_in_cells_words_masks_and_a_dict_space(file):
    frame = pd.DataFrame(
        {
            "position": [np.array([0.5, -1.0]), np.array([2.0, 1e-7])],
            "gear": [3, 2],
            "mode": ["Heat", " idle"],
            "allowed": [[True, True, False], [True, False, True]],
        }
    )
    if file:
        (frame.to_csv if file.endswith("csv") else frame.to_parquet)(file)
    space = spaces.Dict(at=spaces.Box(-5, 5, (2,)), gear=spaces.Discrete(3, start=1))
    dataset = OfflineDataset.from_table(
        file or frame,
        observation={"gear": "gear", "at": "position"},
        action="mode",
        action_mask="allowed",
        categories={"mode": ["idle", "heat", "cool"]},
        observation_space=space,
    )
    expected = dataset.spaces.observation.encode({"at": list(frame.position), "gear": [3, 2]})
    found = contents(dataset)
    assert found["observations"] == expected.tolist()
    assert (found["actions"], dataset.action_space) == ([1, 0], spaces.Discrete(3))
    assert found["masks"] == frame.allowed.tolist()
    assert found["next_masks"] == [[True, False, True], [True] * 3]
    if file:
        assert contents(open_dataset(yaml.safe_load(yaml.safe_dump(dataset.origin)))) == found


def test_a_cell_holds_arrays_as_python_prints_them():
    Path("log.csv").write_text(f'x,u\n"{[np.float32([1, 2]), np.float32([3, 4])]}",0.5\n')
    assert contents(OfflineDataset.from_table("log.csv", "x", "u"))["observations"] == [
        [1, 2, 3, 4]
    ]


def test_a_yaml_file_names_a_table_beside_it():
    Path("logs").mkdir()
    plain = read(file="logs/log.csv").origin | {"table": "log.csv"}
    Path("logs/log.yaml").write_text(yaml.safe_dump(plain))
    assert contents(open_dataset("logs/log.yaml")) == CLEAN
    with pytest.raises(ConfigError, match=r"no argument 'rewards'. Did you mean 'reward'"):
        open_dataset(plain | {"rewards": "reward"})
    assert [*map(looks_like_dataset, ["logs/log.yaml", "new.csv", "logs"])] == [True] * 3
    assert not any(map(looks_like_dataset, ["CartPole-v1", "ALE/Pong-v5", "my.envs:Maze-v0"]))


@pytest.mark.parametrize("form", ["decimal commas", "a title", "aligned with spaces"])
def test_a_bare_table_lists_its_columns(form):
    Path("log.csv").write_text(SAVED[form], "utf-8")
    with pytest.raises(ConfigError, match="has the columns 'run', 'step', 'température', 'load'"):
        open_dataset("log.csv")


def test_tables_are_read_without_torch():
    code = "import sys, lit_drl.datasets.tables.reading; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
