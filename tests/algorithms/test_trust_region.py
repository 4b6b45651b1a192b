from functools import partial

import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from torch import distributions, nn

from lit_drl.functional.trust_region import conjugate_gradients, fisher_product, flat_gradient
from lit_drl.networks.kfac import kfac_direction
from tests.helpers import fit, small, weights_of
from tests.tiny_envs import AnySpaces


def explicit_fisher(model, observations):
    """E[score scoreᵀ], over every action, or by a quadrature that is exact for a Gaussian."""
    weights, fisher, layout = model.actor_parameters(), 0, model.spaces.action
    for observation in observations:
        parameters = model.network.policy(observation[None]).parameters[0]
        if layout.kind == "continuous":
            policy = distributions.Normal(parameters[0], parameters[1].exp())
            nodes = [(0, 2 / 3), (3**0.5, 1 / 6), (-(3**0.5), 1 / 6)]
            outcomes = [
                (policy.log_prob((policy.mean + x * policy.stddev).detach()), p) for x, p in nodes
            ]
        else:
            first, *rest = (
                logits.log_softmax(0) for logits in parameters.split(list(layout.sizes))
            )
            joint = (first[:, None] + rest[0]).flatten() if rest else first
            outcomes = [(log_prob, log_prob.exp().item()) for log_prob in joint]
        for log_prob, probability in outcomes:
            score = flat_gradient(log_prob, weights).double()
            fisher = fisher + probability * score.outer(score) / len(observations)
    return fisher


def model_for(actions, observations=None, **arguments):
    env = partial(AnySpaces, observations or Box(-1, 1, (2,)), actions)
    model = small("NPG", env, **{"hidden_sizes": [3], "orthogonal_init": False} | arguments)
    if model.network.actor.log_std is not None:
        model.network.actor.log_std.detach().fill_(-0.4)
    return model


def damped_solution(fisher, gradient):
    return torch.linalg.solve(fisher + 0.1 * torch.eye(len(fisher)), gradient.double()).float()


@pytest.mark.parametrize("actions", [Discrete(3), MultiDiscrete([2, 3]), Box(-1, 1, (1,))], ids=str)
def test_products_and_conjugate_gradients_agree_with_an_explicit_fisher(actions):
    model, observations = model_for(actions), torch.randn(6, 2)
    fisher, policy = explicit_fisher(model, observations), model.network.policy(observations)
    product = fisher_product(
        policy.kl_from(policy.parameters.detach()).mean(), model.actor_parameters()
    )
    vector = torch.randn(len(fisher))
    torch.testing.assert_close(product(vector), (fisher @ vector.double()).float())
    solution = conjugate_gradients(lambda v: product(v) + 0.1 * v, vector, 50)
    torch.testing.assert_close(solution, damped_solution(fisher, vector), atol=1e-3, rtol=1e-3)


def assert_kfac_solves(model, observations, fisher):
    gradient = torch.randn(len(fisher))
    direction = kfac_direction(
        model.network.actor, lambda: model.network.policy(observations), gradient, 0.1, lambda x: x
    )
    torch.testing.assert_close(direction, damped_solution(fisher, gradient), atol=1e-3, rtol=1e-3)


def test_kfac_is_exact_for_a_linear_gaussian_policy():
    model, observations = model_for(Box(-1, 1, (1,)), hidden_sizes=[]), torch.randn(6, 2)
    assert_kfac_solves(model, observations, explicit_fisher(model, observations))


def test_kfac_is_exact_layer_by_layer_in_a_single_state():
    """The convolution's kernel covers the image, so it too applies its weights once."""
    encoder = nn.Sequential(nn.Conv2d(2, 3, 8), nn.ReLU(inplace=True), nn.Flatten())
    model = model_for(Discrete(3), Box(0, 1, (2, 8, 8)), encoder=encoder)
    encoder[0].bias.detach().copy_(torch.tensor([2.0, -2.0, 2.0]))
    observations = torch.rand(1, 2, 8, 8)
    layer_of = torch.cat(
        [torch.full([w.numel()], i // 2) for i, w in enumerate(model.actor_parameters())]
    )
    assert_kfac_solves(
        model, observations, explicit_fisher(model, observations) * (layer_of[:, None] == layer_of)
    )


def test_kfac_is_exact_for_a_convolution_over_equal_patches_with_uncorrelated_scores():
    """Each of four locations is the mean of its own action, and all see the same patch."""
    encoder = nn.Sequential(nn.Conv2d(1, 1, 4, stride=4), nn.Flatten())
    model = model_for(Box(-1, 1, (4,)), Box(0, 1, (1, 8, 8)), encoder=encoder, hidden_sizes=[])
    actor, patch = model.network.actor, torch.rand(4, 4)
    actor.head.requires_grad_(False).weight.copy_(torch.eye(4))
    inputs = torch.cat([patch.flatten(), torch.ones(1)]).double()
    convolution = 4 * inputs.outer(inputs) / actor.log_std[0].exp().item() ** 2
    assert_kfac_solves(
        model,
        patch.repeat(2, 2)[None, None],
        torch.block_diag(2 * torch.eye(4).double(), convolution),
    )


def steps_taken(model):
    """The true KL and the gain in the objective of every step, by torch's own distributions."""
    outcomes, improve = [], model.improve

    def reference(parameters):
        if model.spaces.action.kind == "discrete":
            return distributions.Categorical(logits=parameters)
        return distributions.Independent(
            distributions.Normal(parameters[:, :1], parameters[:, 1:].exp()), 1
        )

    def penalty(policy):
        return (policy.mode.abs() - 1).relu().square().mean() if policy.event_shape else 0

    def watched(batch):
        improve(batch)
        old, new = (
            reference(batch["policy"]),
            reference(model.network.policy_of(batch).parameters.detach()),
        )
        ratio = (new.log_prob(batch["action"]) - old.log_prob(batch["action"])).exp()
        outcomes.append(
            (
                distributions.kl_divergence(old, new).mean(),
                ((ratio - 1) * batch["advantage"]).mean() + penalty(old) - penalty(new),
            )
        )

    model.improve = watched
    fit(model)
    return torch.tensor(outcomes).T


@pytest.mark.parametrize("env", ["CartPole-v1", "Pendulum-v1"])
@pytest.mark.parametrize("max_kl", [0.01, 1.0])
@pytest.mark.wide(one_in=3)
def test_trpo_never_passes_its_bound_and_never_gets_worse(env, max_kl):
    kl, gain = steps_taken(small("TRPO", env, max_kl=max_kl, damping=1e-3, total_timesteps=800))
    assert max_kl / 2 < kl.max() <= max_kl + 1e-6
    assert gain.min() >= -1e-6


@pytest.mark.parametrize("fisher", ["cg", "kfac"])
def test_npg_steps_about_max_kl_uphill(fisher):
    """A linear policy, for which the quadratic model of a small KL is accurate."""
    kl, gain = steps_taken(small("NPG", fisher=fisher, max_kl=1e-3, damping=1e-6, hidden_sizes=[]))
    assert kl.median() == pytest.approx(1e-3, rel=0.15)
    assert gain.min() > 0


def test_a_failed_line_search_restores_the_weights_exactly():
    model = small("TRPO", "Pendulum-v1", total_timesteps=96)
    before, critic_before = weights_of(model.network.actor), weights_of(model.network.critic_body)
    model.natural_gradient = lambda gradient, *_: -gradient
    fit(model)
    assert torch.equal(weights_of(model.network.actor), before)
    assert not torch.equal(weights_of(model.network.critic_body), critic_before)
    assert model.trainer.callback_metrics["policy/step_fraction"] == 0
