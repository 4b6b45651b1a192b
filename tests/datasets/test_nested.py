"""Datasets with nested actions and with sets, and what learns from them."""

from functools import partial

import minari
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Sequence, Tuple
from minari.data_collector import EpisodeBuffer
from minari.dataset.minari_storage import MinariStorage

import lit_drl
from lit_drl import OfflineDataset
from lit_drl.cli.main import main
from lit_drl.errors import ConfigError
from tests.helpers import fit, small
from tests.nested_envs import DEEP_ACTIONS, MAX_SET_SIZE, Market, Parcels, Sampled, Valves

pytestmark = pytest.mark.filterwarnings("error::lit_drl.datasets.messages.DatasetWarning")
ACTIONS = Market().action_space
X = np.arange(3.0)[:, None]
BY_KEY = {"stall": np.array([7, 5, 6]), "amount": np.array([[100.0], [400], [500]])}
ENCODED = [[2, -1], [0, 0.5], [1, 1]]
EVERY = np.arange(3)
WEIGHTS = Sequence(Box(1, 9, (1,)))


def brief(cls, dataset, updates, **arguments):
    sizes = {"hidden_sizes": [32], "batch_size": 64, "lr": {"start": 0.02, "end": 0}}
    return fit(cls(dataset, total_updates=updates, seed=0, **sizes | arguments))


def test_nested_actions_from_arrays_from_steps_and_from_a_table():
    steps = [{key: values[row] for key, values in BY_KEY.items()} for row in range(3)]
    table = pd.DataFrame({"x": X[:, 0], "s": BY_KEY["stall"], "a": BY_KEY["amount"][:, 0]})
    datasets = [
        OfflineDataset.from_arrays(X, BY_KEY, action_space=ACTIONS),
        OfflineDataset.from_arrays(X, steps, action_space=ACTIONS),
        OfflineDataset.from_table(table, "x", {"stall": "s", "amount": "a"}, action_space=ACTIONS),
    ]
    assert [each.actions_at(EVERY).tolist() for each in datasets] == [ENCODED] * 3
    assert len({each.fingerprint for each in datasets}) == 1
    pairs = [(step["amount"], step["stall"]) for step in steps]
    as_tuple = OfflineDataset.from_arrays(X, pairs, action_space=Tuple(ACTIONS.values()))
    assert as_tuple.actions_at(EVERY).tolist() == ENCODED
    inferred = OfflineDataset.from_arrays(X, {"on": [0, 1, 1], "to": [0.5, 2, 1]})
    assert inferred.action_space == Dict(on=Discrete(2), to=Box(0.5, 2, (1,)))


def test_actions_and_masks_follow_the_order_of_the_envs_keys():
    parts = [("a", Discrete(2)), ("b", Discrete(3))]
    dataset = OfflineDataset.from_arrays(
        X,
        {"a": [0, 1, 1], "b": [2, 2, 0]},
        action_masks={"b": [[0, 0, 1], [0, 1, 1], [1, 0, 0]], "a": None},
        action_space=Dict(parts),
    )
    assert dataset.masks_at(EVERY)[0].tolist() == [1, 1, 0, 0, 1]

    class Masked(Sampled):
        def action_masks(self):
            return {}

    env = partial(Masked, Box(0, 2, (1,)), Dict(parts[::-1]))
    theirs = lit_drl.BC(dataset, env=env).experience.dataset()
    assert theirs.actions_at(EVERY).tolist() == [[2, 0], [2, 1], [0, 1]]
    assert theirs.masks_at(EVERY)[0].tolist() == [0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actions": BY_KEY | {"stall": [7, 4, 6]}}, r"actions\['stall'\], row 1, column 0 is 4"),
        ({"actions": {"stall": [7, 5, 6]}}, r"have \['stall'\], but their space has \['amount'\]"),
        ({"actions": BY_KEY | {"amount": [200]}}, r"actions\['amount'\] has 1 row"),
        ({"action_masks": {"amount": np.ones((3, 3))}}, "entry for 'amount'"),
        ({"observations": [[], [[1], [2, 3]], []], "observation_space": WEIGHTS}, "row 1"),
    ],
)
def test_a_fault_is_named_by_its_part(changes, message):
    with pytest.raises(ConfigError, match=message):
        OfflineDataset.from_arrays(
            **{"observations": X, "actions": BY_KEY, "action_space": ACTIONS} | changes
        )


def test_sets_from_lists_or_padded_are_never_cut():
    make = partial(OfflineDataset.from_arrays, actions=[0, 1, 0], observation_space=WEIGHTS)
    listed = make([([2], [3]), (), np.array([[4]])], next_observations=[(), ([4],), ([5],) * 3])
    items = [[[2], [3], [np.nan]], [[0], [0], [0]], [[4], [-1], [-1]]]
    given = make({"items": items, "count": [2, 0, 1]})
    np.testing.assert_array_equal(listed.observations_at(EVERY), given.observations_at(EVERY))
    roomy = lit_drl.BC(listed, max_set_size=7).experience.dataset()
    restored = roomy.spaces.observation.as_from_env(roomy.next_observations_at(EVERY))
    assert [np.ravel(each).tolist() for each in restored] == [[], [4], [5, 5, 5]]
    with pytest.raises(
        ConfigError, match=r"step 3.* is 3, but max_set_size is 2\. Raise that to 3"
    ):
        lit_drl.BC(listed, max_set_size=2)
    with pytest.raises(ConfigError, match="needs max_set_size"):
        lit_drl.BC(listed)
    with pytest.raises(ConfigError, match="needs max_set_size"):
        lit_drl.record("random", Parcels)
    with pytest.raises(ConfigError, match="cannot hold a Sequence"):
        OfflineDataset.from_table("log.csv", "x", "a", observation_space=WEIGHTS)


@pytest.mark.parametrize(
    ("env", "size"),
    [
        (partial(Market, "observation"), None),
        (partial(Parcels, stack=True), 5),
        (partial(Sampled, Tuple([WEIGHTS, Discrete(2)]), Tuple(DEEP_ACTIONS[:2])), MAX_SET_SIZE),
    ],
)
def test_a_recording_is_saved_and_read_again(env, size, capsys):
    recorded = lit_drl.record("random", env, 6, max_set_size=size)
    loaded = OfflineDataset.from_minari(recorded.save("log"))
    assert loaded.spaces == recorded.spaces
    assert loaded.fingerprint == recorded.fingerprint
    assert loaded.observation_space == env().observation_space
    plain = minari.MinariDataset("log/data")
    assert plain.action_space == env().action_space
    assert plain[0].rewards.sum() == pytest.approx(recorded.returns[0])
    main(["check", "log"])
    assert "Actions" in capsys.readouterr().out


def test_minaris_own_nested_masks_are_matched_by_their_keys(tmp_path):

    space = Dict([("z", Discrete(2)), ("a", Tuple([Box(0, 1, (1,)), Discrete(3)]))])
    storage = MinariStorage.new(tmp_path / "data", Box(0, 9, (1,)), space)
    masks = {"z": np.int8([[0, 1]] * 2), "a": {"_index_1": np.int8([[1, 0, 1]] * 2)}}
    actions = {"z": np.array([1]), "a": (np.float32([[0.25]]), np.array([2]))}
    flags = {"rewards": [1.0], "terminations": [True], "truncations": [False]}
    episode = EpisodeBuffer(
        0, observations=np.float32(X[:2]), actions=actions, infos={"action_mask": masks}, **flags
    )
    storage.update_episodes([episode])
    storage.update_metadata({"dataset_id": "own-v0", "minari_version": minari.__version__})
    dataset = OfflineDataset.from_minari(".")
    assert dataset.actions_at(EVERY[:1]).tolist() == [[1, 2, -0.5]]
    assert dataset.masks_at(EVERY[:1]).tolist() == [[0, 1, 1, 0, 1]]


def test_bc_clones_a_choice_and_an_amount_and_ppo_starts_from_it():
    clone = brief(lit_drl.BC, lit_drl.record(Market.rule, partial(Market, "info"), 60), 300)
    tuned = small("PPO", partial(Market, "info"), init_from=clone, hidden_sizes=None)
    for x, best in ((-0.6, 0), (0, 2), (0.6, 1)):
        observation, mask = Market.show(x, best), np.ones(3)
        action = clone.act(observation, action_mask=mask)
        assert action == {"stall": 5 + best, "amount": pytest.approx([300 + 150 * x], abs=10)}
        same = action | {"amount": pytest.approx(action["amount"])}
        assert tuned.act(observation, action_mask=mask) == same
    assert clone.action_probabilities(observation, mask)["stall"][1] > 0.9


@pytest.mark.slow
def test_iql_improves_on_random_mixed_actions():
    model = brief(lit_drl.IQL, lit_drl.record("random", Market, 600), 1500, gamma=0)
    assert lit_drl.evaluate(model, 30, env=Market).mean > 240


@pytest.mark.slow
def test_cql_and_demonstrations_take_sets():
    log = lit_drl.record("random", Parcels, 1500, max_set_size=5)
    model = brief(lit_drl.IQL, log, 800, max_set_size=9)
    assert [model.act(Parcels().show([1] * 3, [due] * 3)) for due in (1, 2)] == [0, 1]
    assert brief(lit_drl.CQL, log, 20, max_set_size=5, env=Parcels).updates == 20
    assert fit(small("DQN", Parcels, max_set_size=7, demonstrations=log)).updates
    assert fit(small("SAC", Valves, demonstrations=lit_drl.record("random", Valves))).updates


@pytest.mark.slow
def test_the_return_of_a_function_is_estimated(monkeypatch):
    def ship_if_many(observation):
        return int(len(observation["parcels"]) > 2)

    monkeypatch.setattr("lit_drl.evaluation.estimate.UPDATES_OF_THE_LOGGED_POLICY", 300)
    estimate = partial(lit_drl.estimate_return, seeds=1, updates=600, gamma=0)
    assert estimate(Market.rule, lit_drl.record("random", Market, 500)).mean == pytest.approx(
        100, abs=8
    )
    log = lit_drl.record("random", Parcels, 600, max_set_size=5)
    true = lit_drl.evaluate(ship_if_many, 600, env=Parcels, max_set_size=5).mean
    assert estimate(ship_if_many, log).mean == pytest.approx(true, abs=0.05)
