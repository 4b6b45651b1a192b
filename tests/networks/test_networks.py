import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import distributions as reference
from torch import nn

from lit_drl import from_recipe
from lit_drl.networks.distributions import Categorical, Gaussian, MultiCategorical
from lit_drl.networks.inputs import Inputs
from lit_drl.networks.noisy import NoisyLinear, perturbed
from lit_drl.networks.normalization import RunningMoments
from lit_drl.networks.q_network import QHead
from lit_drl.spaces.observations import ObservationLayout
from tests.helpers import small

DISTRIBUTIONS = {
    "categorical": (Categorical, lambda x: reference.Categorical(logits=x)),
    "multi": (
        lambda x: MultiCategorical(x, (2, 2)),
        lambda x: reference.Independent(reference.Categorical(logits=x.unflatten(1, (2, 2))), 1),
    ),
    "gaussian": (
        Gaussian,
        lambda x: reference.Independent(reference.Normal(x[:, :2], x[:, 2:].exp()), 1),
    ),
}


@pytest.mark.parametrize("kind", DISTRIBUTIONS)
def test_distributions_agree_with_torchs(kind):
    ours, theirs = DISTRIBUTIONS[kind]
    new, old = torch.randn(2, 6, 4)
    action = ours(new).sample(np.random.default_rng(0))
    torch.testing.assert_close(ours(new).log_prob(action), theirs(new).log_prob(action))
    torch.testing.assert_close(ours(new).entropy(), theirs(new).entropy())
    torch.testing.assert_close(ours(new).mode(), theirs(new).mode)
    torch.testing.assert_close(
        ours(new).kl_from(old), reference.kl_divergence(theirs(old), theirs(new))
    )


@pytest.mark.parametrize("kind", DISTRIBUTIONS)
def test_samples_have_zero_mean_score_and_the_fisher_as_its_covariance(kind):
    ours, theirs = DISTRIBUTIONS[kind]
    parameters = torch.tensor([[0.5, -1.0, 0.3, 0.0]]).repeat(1_000_000, 1).requires_grad_()
    action = ours(parameters.detach()).sample(np.random.default_rng(0))
    (score,) = torch.autograd.grad(theirs(parameters).log_prob(action).sum(), parameters)
    fisher = sum(root.T @ root for root in ours(parameters[:1]).fisher_roots())
    assert score.mean(0).abs().max() < 0.02
    torch.testing.assert_close(score.T.cov(), fisher, atol=0.02, rtol=0.04)


def test_factorised_noise_follows_the_corrected_formulas():
    layer = NoisyLinear(4, 3, sigma=0.5, factorised=True)
    assert layer.weight_sigma.unique().tolist() == layer.bias_sigma.unique().tolist() == [0.25]
    normal = torch.from_numpy(np.random.default_rng(0).standard_normal(7, dtype=np.float32))
    output_side, input_side = (normal.sign() * normal.abs().sqrt()).split([3, 4])
    x = torch.randn(2, 4)
    weight = layer.weight + 0.25 * output_side[:, None] * input_side
    with perturbed(layer, normal):
        torch.testing.assert_close(layer(x), x @ weight.T + layer.bias + 0.25 * output_side)
    torch.testing.assert_close(layer(x), x @ layer.weight.T + layer.bias)


@pytest.mark.parametrize(("noise", "rank"), [("factorised", 1), ("independent", 4)])
def test_the_kind_of_noise(noise, rank):
    layer = small("DQN", noisy=True, noise=noise).network.body[1]
    assert torch.linalg.matrix_rank(layer.epsilon(torch.randn(layer.noise_size))[0]) == rank


@pytest.mark.parametrize("atoms", [None, 5])
@pytest.mark.parametrize(("center", "reduce"), [("mean", torch.mean), ("max", torch.amax)])
def test_dueling_heads_are_centred_on_the_value(atoms, center, reduce):
    head, features = QHead(6, 3, atoms, center, nn.Linear), torch.randn(4, 6)
    output = head(features)
    torch.testing.assert_close(reduce(output, 1).view(4, -1), head.value(features))
    advantages = head.actions(features).view_as(output)
    torch.testing.assert_close(output.diff(dim=1), advantages.diff(dim=1))


def test_running_moments_equal_those_of_everything_seen():
    moments, batches = RunningMoments((3,)), [5 + 2 * torch.randn(size, 3) for size in (1, 7, 30)]
    for batch in batches:
        moments.update(batch, lambda x: x)
    torch.testing.assert_close(moments.mean, torch.cat(batches).mean(0))
    torch.testing.assert_close(moments.variance, torch.cat(batches).var(0, correction=0))


@pytest.mark.parametrize(
    ("shape", "to_channels_first"),
    [
        ((4, 9, 10), lambda x: x),
        ((3, 9, 10), lambda x: x),
        ((9, 10, 3), lambda x: x.permute(0, 3, 1, 2)),
        ((9, 10), lambda x: x[:, None]),
    ],
)
def test_images_reach_the_encoder_scaled_and_channels_last(shape, to_channels_first):
    images = torch.randint(0, 256, (2, *shape), dtype=torch.uint8)
    pixels = Inputs(ObservationLayout.of(spaces.Box(0, 255, shape, np.uint8)))(images)
    torch.testing.assert_close(pixels, to_channels_first(images) / 255)
    assert pixels.is_contiguous(memory_format=torch.channels_last)


def test_the_fast_encoder_takes_off_the_first_picture():
    model = small("DQN", "PongNoFrameskip-v4", encoder="fast", env_kwargs={"frame_size": 42})
    background = model.network.inputs.parts[0].background
    assert background.min() > 0
    assert (background == background[:, :1]).all()
    assert (model.network.inputs((background + 8).byte().contiguous()) == 0.25).all()


def test_hooks_on_layers_still_run():
    network, seen = small("DQN").network, []
    network.body[1].register_forward_hook(lambda *_: seen.append("called"))
    network(torch.zeros(1, 4))
    assert seen == ["called"]


def test_orthogonal_initialisation():
    network = small("PPO").network
    hidden, head = network.actor.body[1].weight, network.actor.head.weight
    torch.testing.assert_close(hidden.T @ hidden, 2 * torch.eye(4))
    torch.testing.assert_close(head @ head.T / 0.01**2, torch.eye(2))
    assert small("PPO", orthogonal_init=False).network.actor.head.weight.abs().max() > 0.1


@pytest.mark.parametrize(
    ("recipe", "parameters"),
    [
        ("dqn", 1_681_062),
        ("c51", 1_834_962),
        ("qrdqn", 1_834_962),
        ("rainbow", 3_650_410),
        ("a2c", 1_681_575),
        ("ppo", 1_681_575),
    ],
)
def test_the_papers_parameter_counts(recipe, parameters):
    model = from_recipe(f"paper-pong/{recipe}")
    assert (
        sum(weight.numel() for weight in model.parameters() if weight.requires_grad) == parameters
    )
