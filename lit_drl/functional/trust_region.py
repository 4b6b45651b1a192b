"""Natural gradients. Vectors are flat: one entry per parameter."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

MatrixProduct = Callable[[Tensor], Tensor]


def flat_gradient(
    output: Tensor, parameters: Sequence[Tensor], *, create_graph: bool = False
) -> Tensor:
    """The gradient of a scalar. The graph is retained, for further gradients."""
    gradients = torch.autograd.grad(
        output, parameters, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )
    return torch.cat([gradient.reshape(-1) for gradient in gradients])


def fisher_product(kl: Tensor, parameters: Sequence[Tensor]) -> MatrixProduct:
    """The Fisher-vector product v ↦ Fv. `kl` is the mean KL(detached policy ‖ policy)."""
    slope = flat_gradient(kl, parameters, create_graph=True)
    return lambda vector: flat_gradient(slope @ vector, parameters)


def conjugate_gradients(product: MatrixProduct, target: Tensor, steps: int) -> Tensor:
    """Solve Ax = target for a positive definite A, given only the function x ↦ Ax."""
    solution = torch.zeros_like(target)
    residual = direction = target
    error = residual @ residual
    tolerance = error * torch.finfo(target.dtype).eps ** 1.5
    for _ in range(steps):
        image = product(direction)
        curvature = direction @ image
        # Once it is solved, the steps are zero. A `break` would need a GPU synchronisation.
        goes_on = (error > tolerance) & (curvature > 0)
        length = torch.where(goes_on, error / curvature, 0)
        solution, residual = solution + length * direction, residual - length * image
        error, previous_error = residual @ residual, error
        direction = torch.where(goes_on, residual + error / previous_error * direction, 0)
    return solution


def step_within(direction: Tensor, product: MatrixProduct, max_kl: float) -> Tensor:
    """`direction`, scaled so that the quadratic model of the KL, ½ sᵀFs, equals `max_kl`."""
    curvature = direction @ product(direction)
    return direction * torch.where(curvature > 0, (2 * max_kl / curvature).sqrt(), 0)


def kronecker_solve(
    input_factor: Tensor, output_factor: Tensor, gradient: Tensor, damping: float
) -> Tensor:
    """(G ⊗ A + damping·I)⁻¹ applied to a layer's gradient of shape [outputs, inputs]."""
    # Double precision: the factors are near singular, and eigh can fail on them in float32.
    input_values, input_basis = torch.linalg.eigh(input_factor.cpu().double())
    output_values, output_basis = torch.linalg.eigh(output_factor.cpu().double())
    rotated = output_basis.T @ gradient.cpu().double() @ input_basis
    rotated /= output_values.clamp(min=0).outer(input_values.clamp(min=0)) + damping
    return (output_basis @ rotated @ input_basis.T).to(gradient)
