"""The paper's objective as a function of each pixel's factor A of ``D = A A^T``, so that D is positive semi-definite.

Factors are (3, 3, n_pixels) arrays. A full A has three numbers more than a Cholesky factor, but it cannot stall at a
zero pivot, and the iterates do not depend on how the axes are turned.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_sparsefod.model.kspace.encoding import Encoding, Tethered
from bids_sparsefod.model.tensor import as_matrices, from_matrices
from bids_sparsefod.solvers.joint_variation import joint_variation

_DAMPING = 0.15  # of the typical intensity, which is one
_LONGEST_STEP = 0.3  # in a factor of the tensor times b
_ALLOWED_DECAY = 1.0  # b times diffusivity, however faint S0 is
_WALL_STIFFNESS = 2.0
_UNDERFLOW = 30.0  # Larger decays would make subnormal numbers, which are slow.


@dataclass(frozen=True)
class Penalty:
    """``weight`` times the joint l1-l2 norm of finite differences, rounded off below ``smoothing``."""

    weight: float
    smoothing: float


def image_cost(encoding: Encoding | Tethered, images: np.ndarray, penalty: Penalty) -> tuple[float, np.ndarray, float]:
    """Return the penalised misfit of real images, its gradient, and the misfit alone.

    One image may stand for all of the encoding's.
    """
    misfit, gradient = encoding.misfit(images)
    if len(images) < len(gradient):
        gradient = gradient.sum(axis=0, keepdims=True)
    if not penalty.weight:
        return misfit, gradient, misfit
    variation, slope = joint_variation(images, penalty.smoothing)
    gradient += penalty.weight * slope
    return misfit + penalty.weight * variation, gradient, misfit


def to_factors(tensors: np.ndarray, least: float) -> np.ndarray:
    """Return the factors of (n_pixels, 6) tensors, after raising their eigenvalues to ``least``."""
    values, vectors = np.linalg.eigh(as_matrices(tensors))
    return np.ascontiguousarray(np.moveaxis(vectors * np.sqrt(np.maximum(values, least))[:, None], 0, -1))


def to_tensors(factors: np.ndarray) -> np.ndarray:
    """Return (n_pixels, 6) tensors in MRtrix3's order."""
    return from_matrices(np.moveaxis(_square(factors), -1, 0))


def shorten_step(step: np.ndarray) -> np.ndarray:
    """Limit each pixel's move. A line search over the whole slice would miss a few pixels that overshoot."""
    lengths = np.sqrt(np.einsum("ijn,ijn->n", step, step))
    return step * (_LONGEST_STEP / np.maximum(lengths, _LONGEST_STEP))


def _square(factors: np.ndarray) -> np.ndarray:
    return np.einsum("ikn,jkn->ijn", factors, factors)


class TensorObjective:
    """``sum_j ||d_j - E_j f_j||^2 + penalty(f)`` with ``f_j = s0 * exp(-b_j g_j^T D g_j)``.

    A signal that has decayed to nothing has no gradient, so a pixel that overshot would stay there for good. A soft
    wall, quadratic in ``log(floor / f_j)``, brings it back. It is zero wherever ``f_j`` is above ``floor``.

    After a call, ``images`` and ``misfit`` are those of its point.

    Parameters
    ----------
    s0 : (n_read, n_lines) array
        In units of the typical weighted intensity.
    b_matrices : (n_images, 3, 3) array
        ``b g g^T``.
    floor : float
        A positive intensity that the data cannot tell from zero.
    """

    images: np.ndarray
    misfit: float

    def __init__(
        self, encoding: Encoding | Tethered, s0: np.ndarray, b_matrices: np.ndarray, penalty: Penalty, floor: float
    ) -> None:
        self.encoding, self.s0 = encoding, s0
        self._design, self._penalty = b_matrices.reshape(-1, 9).astype(s0.dtype), penalty
        self._largest_decay = np.log(np.maximum(s0.ravel() / floor, np.exp(_ALLOWED_DECAY), dtype=s0.dtype))
        self._stiffness = _WALL_STIFFNESS * floor**2

    def __call__(self, factors: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and its analytic gradient."""
        decay = self._design @ _square(factors).reshape(9, -1)
        self.images = self.s0 * np.exp(-np.minimum(decay, _UNDERFLOW)).reshape(-1, *self.s0.shape)
        value, gradient, self.misfit = image_cost(self.encoding, self.images, self._penalty)
        excess = np.maximum(decay - self._largest_decay, 0)
        by_decay = 2 * self._stiffness * excess - (gradient * self.images).reshape(decay.shape)
        value += self._stiffness * float(np.vecdot(excess, excess).sum())
        by_tensor = (2 * self._design.T @ by_decay).reshape(factors.shape)
        return value, np.einsum("ijn,jkn->ikn", by_tensor, factors)

    def preconditioner(self, factors: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the division by each pixel's Gauss-Newton curvature, roughly, at the point of the last call."""
        curvature = (np.mean(self.images**2, axis=0).ravel() + self._stiffness) * np.sum(factors**2, axis=(0, 1))
        scale = 1 / (curvature + _DAMPING**2)
        return lambda gradient: gradient * scale
