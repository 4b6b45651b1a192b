"""`actor_keys`, `critic_keys`, `central_critic` and `agent_ids`."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete

import lit_drl
from lit_drl.errors import ConfigError
from lit_drl.export import export_mlflow, export_onnx
from tests.agents.games import SPREAD, TICTACTOE, Secret
from tests.helpers import CONTINUOUS, GRU, POLICY_GRADIENT, fit, small

QUICK = {"total_timesteps": 3000, "rollout_length": 8, "seed": 0, "eval_episodes": 0}


class Privileged(gym.Env):
    """Pays a coin that only the key "true" shows, in units that need normalising."""

    def __init__(self, continuous=False):
        parts = {"sensor": Box(-1, 1, (2,)), "true": Box(0, 2000, (1,)), "mode": Discrete(3)}
        self.observation_space = Dict(parts)
        self.action_space = Box(-1, 1, (1,)) if continuous else Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.coin = self.np_random.choice([-1, 1])
        return self.seen(self.coin, self.np_random.uniform(-1, 1, 2)), {}

    def step(self, action):
        return self.seen(self.coin), float(self.coin), True, False, {}

    @staticmethod
    def seen(coin, sensor=(0.3, -0.2)):
        return {"sensor": np.float32(sensor), "true": np.float32([1000 + coin]), "mode": 1}


@pytest.mark.parametrize("has_state", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_only_a_central_critic_can_value_a_secret(has_state):
    def blind_values(model, **added):
        seen = {"observation": [0.0], **added} if added else [0.0]
        return model.value(seen).item()

    env = {"env": Secret, "env_kwargs": {"has_state": has_state}}
    central = fit(lit_drl.PPO(**env, central_critic=True, **QUICK))
    states = [[coin] if has_state else [0, coin] for coin in (-1, 1)]
    values = [blind_values(central, central_state=state) for state in states]
    assert values == pytest.approx([0, 2], abs=0.15)  # the coin, and 1 for the right action
    assert central.act(np.float32([0])) == 1
    if has_state:
        assert blind_values(fit(lit_drl.PPO(**env, **QUICK))) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("name", [pytest.param("PPO", marks=pytest.mark.slow), "TD3"])
def test_a_critic_learns_from_privileged_state_with_one_agent(name):
    arguments = QUICK | {"env_kwargs": {"continuous": True}, "actor_keys": ["sensor"]}
    if name == "TD3":
        arguments |= {"total_timesteps": 400, "hidden_sizes": [32], "lr": 0.003}
    model = fit(getattr(lit_drl, name)(Privileged, **arguments))
    value = model.value if name == "PPO" else lambda seen: model.q_value(seen, model.act(seen))
    assert [value(Privileged.seen(coin)).item() for coin in (-1, 1)] == pytest.approx(
        [-1, 1], abs=0.15
    )


@pytest.mark.parametrize("name", [*POLICY_GRADIENT, *CONTINUOUS])
def test_each_network_reads_only_its_own_keys(name):
    arguments = {"baseline": "value"} if name == "REINFORCE" else {}
    keys = {"actor_keys": ["sensor", "mode"], "critic_keys": ["true"], "total_timesteps": 32}
    model = fit(small(name, Privileged, env_kwargs={"continuous": True}, **keys, **arguments))
    value = getattr(model, "value", None) or (lambda seen: model.q_value(seen, [0.0]))
    base, other_coin, other_sensor = map(Privileged.seen, (1, -1, 1), [(0, 0), (0, 0), (1, 1)])
    assert value(base) == value(other_sensor) != value(other_coin)
    assert model.act(base) == model.act(other_coin) != model.act(other_sensor)
    assert model.act({"sensor": base["sensor"], "mode": 1}) == model.act(base)
    model.trainer.save_checkpoint("model.ckpt")
    assert lit_drl.load("model.ckpt").act({"sensor": [0, 0], "mode": 1}) == model.act(base)


def test_agents_that_see_alike_can_act_differently_with_their_ids():
    class Roles(Secret):
        def step(self, actions):
            seen, _, *endings = super().step(actions)
            return seen, {"blind": actions["blind"], "seer": 1 - actions["seer"]}, *endings

        def _observe(self):
            return dict.fromkeys(self.possible_agents, np.float32([0]))

    model = fit(lit_drl.PPO(Roles, agent_ids=True, **QUICK | {"total_timesteps": 1500}))
    assert [model.act([0.0], agent=name) for name in ("blind", "seer")] == [1, 0]
    assert model.player(agent="seer").act([0.0]) == 0
    assert lit_drl.evaluate(model).mean == 1
    with pytest.raises(ConfigError, match="say whose observation it is"):
        model.act([0.0])
    with pytest.raises(ConfigError, match="Did you mean 'seer'"):
        model.act([0.0], agent="seeer")


@pytest.mark.parametrize(
    ("env", "arguments", "inputs"),
    [
        pytest.param(SPREAD, {"central_critic": True}, ["observation"], marks=pytest.mark.slow),
        pytest.param(
            SPREAD,
            {"central_critic": True, "agent_ids": True} | GRU,
            ["observation", "agent_id", "memory", "reward"],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            TICTACTOE,
            {"actor_keys": ["observation"], "central_critic": True},
            ["observation", "action_mask"],
            marks=pytest.mark.slow,
        ),
        pytest.param(Privileged, {"actor_keys": ["sensor"]}, ["sensor"], marks=pytest.mark.slow),
    ],
)
def test_an_export_takes_only_what_the_actor_reads(env, arguments, inputs):
    model = fit(small("PPO", env, total_timesteps=32, **arguments))
    assert list(export_onnx(model, "policy.onnx")) == inputs
    if inputs == ["observation"]:
        seen = np.random.default_rng(0).normal(size=(20, 18)).astype(np.float32)
        (actions,) = onnxruntime.InferenceSession("policy.onnx").run(None, {"observation": seen})
        assert actions.tolist() == [model.act(each) for each in seen]
        assert model.to_torchscript(method="trace")(torch.tensor(seen)).tolist() == list(actions)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:compile=True")
def test_a_central_critic_compiles():
    arguments = {"central_critic": True, "optimizer": "sgd", "lr": 0.05, "total_timesteps": 128}
    eager, compiled = (fit(small("PPO", Secret, compile=x, **arguments)) for x in (False, True))
    torch.testing.assert_close(compiled.state_dict(), eager.state_dict(), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_an_mlflow_model_takes_one_agents_observations():
    import mlflow

    model = fit(small("PPO", SPREAD, total_timesteps=32, central_critic=True))
    export_mlflow(model, "model")
    seen = np.random.default_rng(0).normal(size=(20, 18)).astype(np.float32)
    assert np.ravel(mlflow.pyfunc.load_model("model").predict(seen)).tolist() == [*model.act(seen)]


@pytest.mark.parametrize(
    ("name", "env", "arguments", "message"),
    [
        ("PPO", Privileged, {"actor_keys": ["sensr"]}, "Did you mean 'sensor'"),
        ("PPO", Privileged, {"critic_keys": "true"}, "critic_keys must be a list"),
        ("PPO", "CartPole-v1", {"actor_keys": ["x"]}, "actor_keys needs a Dict observation"),
        ("PPO", Privileged, {"actor_keys": ["mode"], "shared_network": True}, "cannot share"),
        ("PPO", Privileged, {"central_critic": True}, "has one agent. For privileged inputs"),
        ("REINFORCE", Secret, {"central_critic": True}, "no effect without a critic"),
    ],
)
def test_what_cannot_work_is_refused(name, env, arguments, message):
    with pytest.raises(ConfigError, match=message):
        small(name, env, **arguments)
