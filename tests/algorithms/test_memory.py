"""PPO and A2C with a memory, against loops that play one episode of one env at a time."""

from functools import partial
from pathlib import Path

import gymnasium as gym
import lightning as L
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import lit_drl
from lit_drl.data import sequences
from lit_drl.errors import CheckpointError, ConfigError
from lit_drl.export import export_onnx
from lit_drl.export.pyfunc import Policy
from lit_drl.playback.episode import RenderedEnv
from lit_drl.playback.play import play
from lit_drl.playback.thoughts import predicted_value
from lit_drl.wrappers import HideEntries
from tests.helpers import ALL, UNNORMALISED, Batches, SaveAt, fit, small, weights_of, with_methods
from tests.tiny_envs import (
    AnySpaces,
    Counter,
    Cue,
    Masked,
    MaskedInObservation,
    VectorCounter,
)

BOTH = ["action", "reward"]
KINDS = pytest.mark.parametrize("kind", ["gru", "lstm"])


def remembering(name="PPO", env=None, kind="gru", **arguments):
    usual = {"memory": kind, "memory_size": 8, "memory_inputs": BOTH, "hidden_sizes": [16, 12]}
    return small(name, env, **usual | arguments)


def scrambled(model):
    """So that every input and all of the past matter to the action."""
    for weight in model.parameters():
        weight.detach().normal_(0, 0.6)
    model.network.actor.head.weight.detach().mul_(0.2)  # or most actions would be clipped
    model.network.actor.head.bias.detach().zero_()
    return model


def improvements(model_of, **arguments):
    """The model, its raw rollouts, and what `improve` got from each. It learns nothing."""
    flats, rollouts = [], Batches()
    model = scrambled(
        model_of(with_methods("PPO", improve=lambda _, flat: flats.append(flat)), **arguments)
    )
    return fit(model, callbacks=[rollouts]), torch.cat(rollouts.seen, 1), flats


def values_by_loop(model, observations, actions, rewards):
    """The critic along one episode, from torch's single-step cells and no code of ours."""
    _, first, _, layer, last, _ = model.network.critic_body
    is_gru = isinstance(layer.core, nn.GRU)
    cell = (nn.GRUCell if is_gru else nn.LSTMCell)(layer.core.input_size, 8)
    cell.load_state_dict({k.removesuffix("_l0"): v for k, v in layer.core.state_dict().items()})
    state, previous, values = None, [torch.zeros(3)], []
    previous += [
        torch.tensor([a == 0, a == 1, np.log1p(float(r))]).float()
        for a, r in zip(actions, rewards, strict=True)
    ]
    for observation, before in zip(observations, previous, strict=True):
        state = cell(torch.cat([first(observation).tanh(), before]), state)
        values.append(model.network.value_head(last(state if is_gru else state[0]).tanh()))
    return torch.cat(values).detach()


class SmallCounter(Counter):
    """With observations that do not saturate a tanh."""

    def reset(self, **arguments):
        return super().reset(**arguments)[0] % 7 / 7, {}

    def step(self, action):
        observation, *rest = super().step(action)
        return observation % 7 / 7, *rest


@KINDS
def test_targets_use_the_memory_of_the_whole_episode_and_of_its_final_observation(kind):
    model, rollout, flats = improvements(
        remembering,
        env=partial(SmallCounter, 12),
        kind=kind,
        rollout_length=8,
        gae_lambda=0,
        **UNNORMALISED,
    )
    targets = torch.cat([flat["value_target"].view(2, 8) for flat in flats], 1)
    endings = set()
    for steps, found in zip(rollout, targets, strict=True):
        ends = (steps["done"].nonzero().flatten() + 1).tolist()
        for start, end in zip([0, *ends], ends, strict=False):
            episode = steps[start:end]
            seen = torch.cat([episode["observation"], episode["next_observation"][-1:]])
            values = values_by_loop(model, seen, episode["action"], episode["reward"])
            expected = episode["reward"] + 0.99 * values[1:] * ~episode["terminated"]
            torch.testing.assert_close(found[start:end], expected, atol=1e-4, rtol=0)
            endings.add((bool(episode["terminated"][-1]), start // 8 != (end - 1) // 8))
    assert len(endings) == 4  # both kinds of ending, within a rollout and across two


@KINDS
@pytest.mark.parametrize(
    ("env", "arguments"),
    [
        (partial(SmallCounter, 12), {"normalize_rewards": True, "normalize_observations": True}),
        (Masked, {"shared_network": True}),
        ("Pendulum-v1", {"env_kwargs": {"max_episode_steps": 7}}),
        (partial(VectorCounter, 2, "NextStep", SmallCounter), {}),
        (partial(VectorCounter, 2, "SameStep", SmallCounter), {}),
    ],
)
@pytest.mark.wide(one_in=3)
def test_every_ratio_is_1_until_the_weights_move(kind, env, arguments):
    def loss(self, minibatch, scalars):
        total, extras = lit_drl.PPO.loss(self, minibatch, scalars)
        ratios.append(extras["_ratio"].detach())
        return 0 * total, extras

    ratios = []
    arguments = arguments | {"sequence_length": 5, "batch_size": 12, "total_timesteps": 128}
    fit(scrambled(remembering(with_methods("PPO", loss=loss), env, kind, **arguments)))
    assert [len(ratio) for ratio in ratios] == [12, 12, 8] * 8
    torch.testing.assert_close(torch.cat(ratios), torch.ones(256), atol=1e-4, rtol=0)


def test_a_lost_life_keeps_the_memory_and_a_new_game_clears_it():
    options = {"frame_size": 42, "episodic_life": True}
    _, rollout, _ = improvements(
        remembering, env="ALE/Breakout-v5", env_kwargs=options, encoder="fast", total_timesteps=600
    )
    is_blank, restarted = ~rollout["memory"][:, 1:].any(-1), rollout["restarted"][:, :-1]
    assert restarted.any()
    assert (rollout["done"][:, :-1] & ~restarted).any()
    assert torch.equal(is_blank, restarted)


@KINDS
def test_a_gradient_reaches_the_earlier_steps_of_its_own_sequence_and_no_others(kind):
    model, rollout, (flat,) = improvements(
        remembering, env=partial(SmallCounter, 9), kind=kind, sequence_length=4, total_timesteps=32
    )
    expected, done = torch.zeros(32, 32, dtype=torch.bool), rollout["done"].flatten()
    for row in range(32):
        if row % 16 == 0 or done[row - 1] or expected[row - 1].sum() == 4:
            first = row
        expected[row, first : row + 1] = True

    def outputs(observation):
        policy, value = model.policy_and_value(flat | {"observation": observation})
        return policy.parameters[:, 0] + value

    jacobian = torch.autograd.functional.jacobian(outputs, flat["observation"])
    assert torch.equal(jacobian.any(-1), expected)


@given(st.data())
def test_each_pass_has_every_step_once_and_after_the_one_before_it(data):
    envs, steps, length = (data.draw(st.integers(1, most)) for most in (3, 9, 5))
    size, rng = data.draw(st.integers(1, envs * steps)), np.random.default_rng(0)
    flags = data.draw(st.lists(st.booleans(), min_size=envs * steps, max_size=envs * steps))
    numbers = sequences.number_sequences(np.reshape(flags, (envs, steps)), length)
    rows, places = map(torch.from_numpy, sequences.lay_out(numbers))
    batch = {"step": torch.arange(envs * steps), sequences.ROWS: rows, sequences.PLACES: places}
    for minibatches in map(list, sequences.passes(batch, size, 2, rng)):
        assert sorted(torch.cat([each["step"] for each in minibatches])) == list(batch["step"])
        assert {len(each["step"]) for each in minibatches[:-1]} <= {size}
        for each in minibatches:
            padded = each["step"][each[sequences.ROWS]]
            assert torch.equal(padded.flatten()[each[sequences.PLACES]], each["step"])
            for run in map(torch.unique_consecutive, padded.T):
                assert len(run) <= length
                assert (run.diff() == 1).all()
                assert run[0] // steps == run[-1] // steps
                assert not any(flags[step] for step in run[:-1])


def recall_rate(name, delay, **arguments):
    model = getattr(lit_drl, name)(
        partial(Cue, delay), hidden_sizes=[16], eval_episodes=0, seed=0, num_envs=32, **arguments
    )
    return lit_drl.evaluate(fit(model), 100).mean


@pytest.mark.parametrize("kind", [pytest.param("gru", marks=pytest.mark.slow), "lstm", None])
@pytest.mark.wide(one_in=2)
def test_a_cue_20_steps_back_is_recalled_with_memory_and_not_without(kind):
    memory = {"memory": kind, "memory_size": 16} if kind else {}
    settings = {"rollout_length": 21, "batch_size": 672, "update_epochs": 4, "lr": 0.01}
    settings |= {"entropy_coef": 0.1}  # or it may settle on one answer before it sees the link
    rate = recall_rate("PPO", 20, total_timesteps=45_000, **settings | memory)
    assert rate == 1 if kind else rate < 0.65


def test_a2c_recalls_a_cue():
    assert recall_rate("A2C", 4, memory="gru", memory_size=16, lr=0.01, total_timesteps=20_000) == 1


NESTED = Dict(image=Box(0, 255, (4, 9, 9), np.uint8), reward=Discrete(3, start=2))
SPACES = [
    (NESTED, Box(10, 20, (2,))),
    (Discrete(5), MultiDiscrete([[3, 2], [2, 4]])),
    (Box(-1, 1, (3,)), MultiBinary(2)),
]


@pytest.mark.parametrize("name", ["PPO", "A2C"])
@pytest.mark.parametrize(
    ("env", "arguments"),
    [
        *((partial(AnySpaces, *spaces), {}) for spaces in SPACES),
        (Masked, {"memory_inputs": ["action"], "kind": "lstm"}),
        (MaskedInObservation, {"memory_inputs": None, "shared_network": True}),
        (None, {"encoder": nn.Linear(4, 5), "hidden_sizes": None, "shared_network": False}),
    ],
)
@pytest.mark.wide(one_in=3)
def test_it_trains_and_validates_on_every_kind_of_space(name, env, arguments):
    model = remembering(name, env, total_timesteps=64, eval_episodes=2, **arguments)
    bodies = filter(None, [model.network.actor.body, model.network.critic_body])
    cores = [layer for body in bodies for layer in body.modules() if isinstance(layer, nn.RNNBase)]
    before = list(map(weights_of, cores))
    assert fit(model).trainer.callback_metrics["val/episode_length"] > 0
    assert len(cores) == 2 - model.network.is_shared
    assert not any(map(torch.equal, before, map(weights_of, cores)))


def test_an_encoder_of_the_users_keeps_its_weights():
    before = weights_of(encoder := nn.Linear(4, 5))
    assert torch.equal(weights_of(remembering(encoder=encoder).network.actor.body[0]), before)


def own_loop(model, env, seed):
    """One episode's (observation, info, previous reward, action) at each step, and its score."""
    player, steps, score = model.player(), [], 0
    (observation, info), reward, done = env.reset(seed=seed), 0.0, False
    while not done:
        action = player.act(observation, info.get("action_mask"), reward=reward)
        steps.append((observation, info, reward, action))
        observation, reward, terminated, truncated, info = env.step(action)
        done, score = terminated or truncated, score + reward
    return steps, score


class Fixed(gym.Wrapper):
    """Every episode starts alike."""

    def reset(self, **_):
        return self.env.reset(seed=3)


SHORT_PENDULUM = partial(gym.make, "Pendulum-v1", max_episode_steps=9)


@KINDS
def test_evaluation_validation_and_play_carry_the_memory_as_a_player_does(kind):
    arguments = {"env_kwargs": {"max_episode_steps": 9}, "wrappers": [Fixed], "eval_episodes": 12}
    model = scrambled(remembering(env="Pendulum-v1", kind=kind, **arguments))
    steps, score = own_loop(model, SHORT_PENDULUM(), seed=3)
    assert lit_drl.evaluate(model, 12).returns == pytest.approx([score] * 12, abs=1e-3)
    validated = L.Trainer(logger=False, enable_progress_bar=False).validate(model, verbose=False)
    assert validated[0]["val/return"] == pytest.approx(score, abs=1e-3)
    files = {"video": Path("out.gif"), "value_plot": Path("value.png")}
    assert play(model, thoughts=True, **files) == pytest.approx((score, 9), abs=1e-3)
    forgetful = [model.player().act(observation) for observation, *_ in steps]
    assert not np.allclose(forgetful, [action for *_, action in steps], atol=1e-2)


def test_play_shows_the_value_with_the_memory():
    model = scrambled(remembering())
    moments = list(RenderedEnv(model).steps(seed=0, max_steps=5))
    seen, actions = (
        torch.tensor(np.array([m.observation for m in moments])),
        [m.action for m in moments],
    )
    expected = values_by_loop(model, seen, actions[:-1], [1.0] * 4)
    assert [predicted_value(model, m) for m in moments] == pytest.approx(expected, abs=1e-5)


def test_a_player_of_a_batch_resets_some_envs_and_leaves_the_others():
    model = scrambled(remembering(env="Pendulum-v1"))
    batch, singles = model.player(), [model.player() for _ in range(3)]
    rng = np.random.default_rng(0)
    for _ in range(12):
        observations, rewards, done = rng.random((3, 3)), rng.random(3), rng.random(3) < 0.4
        each = zip(singles, observations, rewards, strict=True)
        expected = [player.act(observation, reward=reward) for player, observation, reward in each]
        np.testing.assert_allclose(batch.act(observations, reward=rewards), expected, atol=1e-5)
        batch.reset(done)
        for env in np.flatnonzero(done):
            singles[env].reset()


@pytest.mark.parametrize("name", ALL)
def test_every_module_has_a_player(name):
    model = small(name)
    steps, _ = own_loop(model, model.source.make(), seed=0)
    for observation, info, _, action in steps[:20]:
        assert action == model.act(observation, action_mask=info.get("action_mask"))


@pytest.mark.parametrize(
    ("env", "kind", "inputs", "names"),
    [
        (SHORT_PENDULUM, "lstm", BOTH, ["observation", "memory", "reward"]),
        (Masked, "gru", ["action"], ["observation", "action_mask", "memory"]),
    ],
)
@pytest.mark.wide(one_in=2)
def test_onnx_and_an_mlflow_model_carry_the_memory(env, kind, inputs, names):
    model = scrambled(remembering(env=env, kind=kind, memory_inputs=inputs))
    steps, _ = own_loop(model, env(), seed=0)
    assert export_onnx(model, "policy.onnx") == names
    model.to_onnx("own.onnx", verbose=False)
    sessions = [onnxruntime.InferenceSession(path) for path in ("policy.onnx", "own.onnx")]
    memories, answer = [np.zeros((3, model.memory_width), np.float32)] * 2, {"memory": None}
    for observation, info, reward, action in steps:
        row = {"observation": observation, "reward": np.float32(reward)}
        row |= {key: mask.astype(bool) for key, mask in info.items()}
        feed = {key: np.array([value] * 3) for key, value in row.items() if key in names}
        answer = Policy(model).predict(feed | {"memory": answer["memory"]})
        np.testing.assert_allclose(answer["action"], [action] * 3, atol=1e-4)
        for index, session in enumerate(sessions):
            outputs = session.run(["action", "next_memory"], feed | {"memory": memories[index]})
            np.testing.assert_allclose(outputs[0], [action] * 3, atol=1e-4)
            np.testing.assert_allclose(outputs[1], answer["memory"], atol=1e-4)
            memories[index] = outputs[1]


def test_a_checkpoint_loads_with_its_memory_and_a_resume_inherits_it():
    whole = fit(remembering(), callbacks=[SaveAt(100), SaveAt(256, "end.ckpt")])
    env = gym.make("CartPole-v1")
    assert own_loop(lit_drl.load("end.ckpt"), env, 0)[1] == own_loop(whole, env, 0)[1]
    resumed = fit(lit_drl.PPO("CartPole-v1"), "middle.ckpt")
    assert torch.equal(weights_of(resumed), weights_of(whole))
    with pytest.raises(CheckpointError, match="memory"):
        fit(remembering(kind="lstm"), "middle.ckpt")


def test_whatever_would_lose_the_memory_is_refused():
    model, observation = remembering(), np.zeros(4)
    for forgetful in (model.act, model.value, lambda x: model(torch.tensor(x)[None])):
        with pytest.raises(ConfigError, match=r"has a memory.*model\.player\(\)"):
            forgetful(observation)
    with pytest.raises(ConfigError, match='"memory": None'):
        Policy(model).predict(observation[None])
    (player := model.player()).act(observation)
    with pytest.raises(ConfigError, match="give reward="):
        player.act(observation)
    with pytest.raises(ConfigError, match="Reset the player"):
        player.act(np.zeros((2, 4)), reward=[1, 1])
    with pytest.raises(ConfigError, match="True or False for each"):
        player.reset([0])


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("PPO", {"memory": "rnn"}, "'gru', 'lstm'"),
        ("PPO", {"memory_size": 8}, "no effect without memory"),
        ("PPO", {"memory": "gru", "memory_inputs": "action"}, "must be a list"),
        ("PPO", {"memory": "gru", "memory_inputs": ["actions"]}, "Did you mean 'action'"),
        ("PPO", {"memory": "gru", "sequence_length": 9, "batch_size": 8}, "exceeds batch_size"),
        ("A2C", {"memory": "gru", "sequence_length": 9}, "exceeds rollout_length"),
        ("TRPO", {"memory": "gru"}, "no argument 'memory'"),
    ],
)
def test_wrong_arguments(name, arguments, message):
    with pytest.raises(ConfigError, match=message):
        small(name, **arguments)


def test_compile_says_that_it_has_no_effect():
    with pytest.warns(UserWarning, match="compile=True has no effect.*GRU and LSTM"):
        assert fit(remembering(compile=True, total_timesteps=32)).updates


def test_hidden_entries_leave_the_observation():
    env = HideEntries(gym.make("CartPole-v1"), [1, 3])
    assert list(env.reset(seed=0)[0]) == list(env.env.reset(seed=0)[0][[0, 2]])
    assert list(env.observation_space.high) == list(env.env.observation_space.high[[0, 2]])
    with pytest.raises(ConfigError, match="has 4 entries"):
        HideEntries(env.env, [4])
