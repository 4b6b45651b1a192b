"""The losses, against plain loops and TorchRL's."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.stats import expectile, norm
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl import objectives
from torchrl.data import Categorical
from torchrl.modules import IndependentNormal, ProbabilisticActor, QValueActor

from lit_drl.functional.offline import expectile_loss
from tests.helpers import fit, small
from tests.tiny_envs import Masked

GAMMA = 0.9


def with_a_minibatch(name, env, **arguments):
    """Trained a little, so that it has statistics and its target networks lag."""
    if name != "BC":
        arguments["gamma"] = GAMMA
    model = fit(small(name, env, total_timesteps=16, lr=0.02, **arguments))
    storage = model.loader.storage
    return model, dict(storage.get(np.arange(24) % len(storage)).items())


def rows(minibatch):
    return [{key: x[i : i + 1] for key, x in minibatch.items()} for i in range(24)]


def log_likelihood(model, row):
    policy = model.actor(row["observation"]).parameters[0].tolist()
    if model.spaces.action.kind == "continuous":
        return norm.logpdf(row["action"].item(), policy[0], math.exp(policy[1]))
    allowed = [x for x, is_so in zip(policy, row["action_mask"][0], strict=True) if is_so]
    return policy[row["action"].item()] - math.log(sum(map(math.exp, allowed)))


@given(st.lists(st.floats(-9, 9), min_size=2, max_size=9), st.floats(0.5, 0.99))
def test_the_expectile_minimises_its_loss(values, level):
    targets = torch.tensor(values, dtype=torch.float64)
    best = minimize_scalar(lambda guess: expectile_loss(targets - guess, level).sum().item())
    assert best.x == pytest.approx(expectile(values, level), abs=1e-4)


@pytest.mark.parametrize("env", [Masked, "Pendulum-v1"])
def test_bc_against_a_loop(env):
    model, minibatch = with_a_minibatch("BC", env)
    expected = -np.mean([log_likelihood(model, row) for row in rows(minibatch)])
    assert model.loss(minibatch, {})[0].item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("env", [Masked, "Pendulum-v1"])
def test_iql_against_a_loop(env):
    arguments = {"expectile": 0.8, "inverse_temperature": 2.0, "max_weight": 3.0}
    model, minibatch = with_a_minibatch("IQL", env, **arguments)
    advantages, critic_errors, likelihoods = [], [], []
    for row in rows(minibatch):
        pair = row["observation"], row["action"]
        lower = min(model.target_critics.values(*pair).flatten().tolist())
        advantages.append(lower - model.value_network(pair[0], row.get("action_mask")).item())
        following = model.value_network(row["next_observation"], row.get("next_action_mask"))
        target = row["reward"] + row["discount"] * following
        critic_errors.append(sum((q - target).item() ** 2 for q in model.critics.values(*pair)))
        likelihoods.append(log_likelihood(model, row))
    weights = [min(3.0, math.exp(2 * each / np.std(advantages))) for each in advantages]
    expected = {
        "loss/value": np.mean([(0.8 if each > 0 else 0.2) * each**2 for each in advantages]),
        "loss/critic": np.mean(critic_errors),
        "loss/policy": -np.mean(np.multiply(weights, likelihoods)),
    }
    loss, extras = model.loss(minibatch, {})
    assert {name: extras[name].item() for name in expected} == pytest.approx(expected, rel=1e-3)
    assert loss.item() == pytest.approx(sum(expected.values()), rel=1e-3)
    networks = model.value_network, model.critics, model.actor
    for name, network in zip(expected, networks, strict=True):
        weights = [weight for weight in model.parameters() if weight.requires_grad]
        gradients = torch.autograd.grad(extras[name], weights, retain_graph=True, allow_unused=True)
        reached = {
            w for w, gradient in zip(weights, gradients, strict=True) if gradient is not None
        }
        assert reached == set(network.parameters())


def test_cql_against_a_loop():
    model, minibatch = with_a_minibatch("CQL", Masked, conservative_coef=0.3)
    losses = []
    for row in rows(minibatch):
        values, following = (
            model.network(row[key])[0] for key in ("observation", "next_observation")
        )
        best = max(row["next_action_mask"][0].nonzero().flatten(), key=lambda a: following[a])
        target = row["reward"] + row["discount"] * model.target(row["next_observation"])[0, best]
        soft_maximum = math.log(sum(map(math.exp, values[row["action_mask"][0]].tolist())))
        own = values[row["action"]].item()
        losses.append((own - target.item()) ** 2 + 0.3 * (soft_maximum - own))
    loss = model.loss(minibatch, model.scalars())[0]
    assert loss.item() == pytest.approx(np.mean(losses), rel=1e-4)


class Call(nn.Module):
    """Some of our module's networks, as a function with weights that TorchRL can copy."""

    def __init__(self, network, function):
        super().__init__()
        self.network, self.function = network, function

    def forward(self, *inputs):
        return self.function(self.network, *inputs)


def as_tensordict(minibatch):
    ended = (minibatch["discount"] == 0)[:, None]
    following = {
        "observation": minibatch["next_observation"],
        "reward": minibatch["reward"][:, None],
    }
    following |= {"done": ended, "terminated": ended}
    own = {key: minibatch[key] for key in ("observation", "action")}
    return TensorDict(own | {"next": following}, [24])


def gaussian_actor(model):
    def parameters(actor, observation):
        policy = actor(observation)
        return policy.mean, policy.log_std.exp()

    module = TensorDictModule(Call(model.actor, parameters), ["observation"], ["loc", "scale"])
    return ProbabilisticActor(module, ["loc", "scale"], distribution_class=IndependentNormal)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(not hasattr(objectives, "BCLoss"), reason="an older TorchRL")
def test_bc_against_torchrl():
    model, minibatch = with_a_minibatch("BC", "Pendulum-v1")
    theirs = objectives.BCLoss(gaussian_actor(model))(TensorDict(minibatch, [24]))
    torch.testing.assert_close(model.loss(minibatch, {})[0], theirs["loss_bc"])


@pytest.mark.filterwarnings("ignore")
def test_iql_against_torchrl():
    model, minibatch = with_a_minibatch("IQL", "Pendulum-v1", normalize_advantages=False)
    model.target_networks.copy_online()  # TorchRL starts its own as copies

    def critic(index):
        call = Call(model.critics, lambda network, *pair: network.values(*pair)[index, :, None])
        return TensorDictModule(call, ["observation", "action"], ["state_action_value"])

    call = Call(model.value_network, lambda network, observation: network(observation)[:, None])
    value = TensorDictModule(call, ["observation"], ["state_value"])
    for weight in (*model.critics.parameters(), *model.target_critics.parameters()):
        weight.detach()[1] = weight.detach()[0]  # it runs one critic's code with both's weights
    loss = objectives.IQLLoss(
        gaussian_actor(model),
        [critic(0), critic(0)],
        value,
        loss_function="l2",
        temperature=model.inverse_temperature,
        expectile=model.expectile,
    )
    loss.make_value_estimator(gamma=GAMMA)
    theirs, ours = loss(as_tensordict(minibatch)), model.loss(minibatch, {})[1]
    for their_name, name in (("value", "value"), ("qvalue", "critic"), ("actor", "policy")):
        torch.testing.assert_close(ours[f"loss/{name}"], theirs[f"loss_{their_name}"])


@pytest.mark.filterwarnings("ignore")
def test_cql_against_torchrl():
    model, minibatch = with_a_minibatch("CQL", "CartPole-v1")
    model.target_networks.copy_online()  # its loss is not double, which is then the same
    actor = QValueActor(model.network, spec=Categorical(2), action_space="categorical")
    loss = objectives.DiscreteCQLLoss(actor, action_space="categorical", loss_function="l2")
    loss.make_value_estimator(gamma=GAMMA)
    theirs, ours = loss(as_tensordict(minibatch)), model.loss(minibatch, model.scalars())[1]
    torch.testing.assert_close(ours["loss/conservative"], theirs["loss_cql"])
    torch.testing.assert_close(ours["loss/critic"], 2 * theirs["loss_qvalue"])  # it halves this
