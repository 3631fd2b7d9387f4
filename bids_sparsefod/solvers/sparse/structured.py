"""Structured sparsity in its general form: any linear operator, on an array of any rank."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from bids_sparsefod.errors import UsageError
from bids_sparsefod.solvers.sparse.douglas_rachford import DataProx, douglas_rachford
from bids_sparsefod.solvers.sparse.reweighting import DEFAULT_ROUNDS, SETTLED_CHANGE, stability

_POWER_STEPS = 10
_PROX_REDUCTION = 0.01  # Each prox starts from the last one, so its error falls as the iterates settle.


@dataclass(frozen=True, eq=False)
class StructuredResult:
    """The recovered array, whether the last convex problem reached its optimum, and how many were solved."""

    coefficients: np.ndarray
    converged: bool
    rounds: int


def structured_sparsity(
    operator: Any,
    measurements: np.ndarray,
    shape: Sequence[int],
    bound: float,
    neighbourhoods: Sequence[Any] | None = None,
    *,
    nonnegative: bool = False,
    rounds: int = DEFAULT_ROUNDS,
) -> StructuredResult:
    """Recover a sparse array whose support varies smoothly along its axes.

    Each round minimises ``||operator(X) - measurements||^2`` subject to ``sum(W * |X|) <= bound``, by
    Douglas-Rachford splitting. The weights start at one, and are then ``1 / (tau + support)``, where the support is
    the last ``|X|`` with each axis's neighbourhood applied along it. These are equations 6 and 7 of Auría, Daducci,
    Thiran and Wiaux, "Structured sparsity through reweighting and application to diffusion MRI".

    Parameters
    ----------
    operator : real matrix, sparse matrix or scipy.sparse.linalg.LinearOperator
        Acts on ``X.ravel()``; a LinearOperator needs ``rmatvec`` too. Scale the problem so that the non-zeros of
        ``X`` are of order one.
    measurements : array
        Of any shape; it is flattened.
    shape : sequence of int
        The shape of ``X``.
    bound : float
        Somewhat above the number of non-zeros to expect, or of clusters of them where neighbourhoods sum.
    neighbourhoods : sequence, optional
        For each axis of length n, None or a non-negative (n, n) matrix, dense or sparse, whose entry ``[i, j]`` is
        how much index j counts towards the support of index i. Rows of ones sum over a neighbourhood, and rows that
        add up to one average over it. With None, an index supports only itself.
    nonnegative : bool
        Whether to add the constraint ``X >= 0``.
    rounds : int
        The most convex problems to solve. The sequence stops sooner if ``X`` settles.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_sparsefod import structured_sparsity
    >>> truth = np.zeros((4, 10))  # four signals, with a non-zero in the same place
    >>> truth[:, 3] = 1
    >>> operator = np.random.default_rng(0).normal(size=(20, truth.size))
    >>> share_support = [np.full((4, 4), 0.25), None]
    >>> result = structured_sparsity(operator, operator @ truth.ravel(), truth.shape, 5, share_support)
    >>> np.allclose(result.coefficients, truth, atol=0.01)
    True
    """
    operator, shape = aslinearoperator(operator), tuple(shape)
    y = np.ravel(measurements)
    _check_problem(operator, y, shape, bound, rounds)
    matrices = _checked_neighbourhoods(neighbourhoods, shape)
    prox, curvature = _conjugate_gradient_prox(operator, y.astype(np.float64)), _curvature(operator)
    x, weights = np.zeros(operator.shape[1]), np.ones(operator.shape[1])
    for done in range(1, rounds + 1):
        previous = x
        x, converged = douglas_rachford(prox, curvature, weights, bound, previous, nonnegative=nonnegative)
        if np.linalg.norm(x - previous) <= SETTLED_CHANGE * np.linalg.norm(x):
            break
        support = _support(np.abs(x).reshape(shape), matrices).ravel()
        if done == 1:
            variance = float(support.var())
        weights = 1 / (stability(variance, done - 1) + support)
    return StructuredResult(x.reshape(shape), converged, done)


def _support(sizes: np.ndarray, matrices: dict[int, sparse.csr_array]) -> np.ndarray:
    for axis, matrix in matrices.items():
        leading = np.moveaxis(sizes, axis, 0)
        sizes = np.moveaxis((matrix @ leading.reshape(len(leading), -1)).reshape(leading.shape), 0, axis)
    return sizes


def _conjugate_gradient_prox(operator: LinearOperator, y: np.ndarray) -> DataProx:
    size = operator.shape[1]
    last = np.zeros(size)

    def prox(point: np.ndarray, step: float) -> np.ndarray:
        nonlocal last
        normal = LinearOperator((size, size), lambda x: operator.rmatvec(operator.matvec(x)) + x / step, dtype=float)
        residual = operator.rmatvec(y - operator.matvec(last)) + (point - last) / step
        last = last + cg(normal, residual, rtol=_PROX_REDUCTION)[0]
        return last

    return prox


def _curvature(operator: LinearOperator) -> float:
    """Estimate the largest eigenvalue of the normal operator by power iteration."""
    vector = np.random.default_rng(0).standard_normal(operator.shape[1])
    for _ in range(_POWER_STEPS):
        vector = operator.rmatvec(operator.matvec(vector / np.linalg.norm(vector)))
        if not 0 < np.linalg.norm(vector) < np.inf:
            raise UsageError("The operator gives only zeros, or values that are not finite. Check how it is built.")
    return float(np.linalg.norm(vector))


def _check_problem(operator: LinearOperator, y: np.ndarray, shape: tuple[int, ...], bound: float, rounds: int) -> None:
    needed = (y.size, math.prod(shape))
    if operator.shape != needed:
        raise UsageError(
            f"The operator has shape {operator.shape}, but {y.size} measurements of an array of shape {shape} need "
            f"{needed}. Make it act on the flattened array."
        )
    if np.iscomplexobj(y) or np.issubdtype(operator.dtype, np.complexfloating):
        raise UsageError("The problem must be real. Stack the real and imaginary parts as separate measurements.")
    if not np.isfinite(y).all():
        raise UsageError("The measurements hold NaN or infinity. Leave those rows out of them and of the operator.")
    if not 0 < bound < math.inf or rounds < 1:
        raise UsageError(f"The bound and the number of rounds must be positive and finite, not {bound} and {rounds}.")


def _checked_neighbourhoods(given: Sequence[Any] | None, shape: tuple[int, ...]) -> dict[int, sparse.csr_array]:
    if given is None:
        return {}
    if len(given) != len(shape):
        raise UsageError(
            f"There are {len(given)} neighbourhoods for {len(shape)} axes. Give one for each, None where it has none."
        )
    matrices = {axis: sparse.csr_array(matrix, dtype=float) for axis, matrix in enumerate(given) if matrix is not None}
    for axis, matrix in matrices.items():
        if matrix.shape != (shape[axis],) * 2 or not (np.isfinite(matrix.data) & (matrix.data >= 0)).all():
            raise UsageError(
                f"The neighbourhood of axis {axis} must be a {shape[axis]} by {shape[axis]} matrix of finite values "
                f"that are not negative. It has shape {matrix.shape}."
            )
    return matrices
