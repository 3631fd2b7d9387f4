"""Least squares for a smooth 3-D image whose data couple only nearby voxels along its middle axis.

The normal equations are ``(B + R) x = b``, where ``R`` is the matrix of a :class:`Penalty`
and ``B`` has five bands along the middle axis. Conjugate gradients solve them, preconditioned by an exact solution of
each line along that axis. SciPy's would need the matrix itself, and would use one thread.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.compute import Compute

_CHUNK = 2**17  # voxels; fewer are not worth handing to a thread
_RIDGE = 1e-5  # of the stiffness; settles an image that has no data at all


@dataclass(frozen=True, eq=False)
class Penalty:
    """An image's roughness: squared first differences along each axis, and second ones along the middle axis.

    ``stiffness`` is the (3,) weights of the first, and ``bending`` that of the second.
    """

    stiffness: np.ndarray
    bending: float = 0.0

    def of(self, image: np.ndarray) -> float:
        return float((image * self.pull(image)).sum(dtype=float))

    def pull(self, image: np.ndarray) -> np.ndarray:
        """Return half the penalty's gradient."""
        total = np.zeros_like(image)
        for axis, weight in enumerate(self.stiffness.tolist()):
            pulls, planes = np.moveaxis(weight * np.diff(image, axis=axis), axis, 0), np.moveaxis(total, axis, 0)
            planes[:-1] -= pulls
            planes[1:] += pulls
        bends = self.bending * np.diff(image, 2, axis=1)
        total[:, :-2] += bends
        total[:, 1:-1] -= 2 * bends
        total[:, 2:] += bends
        return total


class Membrane:
    """One set of normal equations. ``bands`` is (3, a, b, c): the diagonal, then its first and second neighbours."""

    def __init__(self, bands: np.ndarray, penalty: Penalty, compute: Compute) -> None:
        self._bands, self._compute = np.array(bands, np.float32, order="C"), compute
        stiffness, identity = penalty.stiffness, np.eye(bands.shape[2])
        first, second = np.diff(identity, axis=0), np.diff(identity, 2, axis=0)
        line = (
            stiffness[1] * first.T @ first + penalty.bending * second.T @ second + _RIDGE * stiffness.sum() * identity
        )
        for offset, band in enumerate(self._bands):
            band[:, : len(line) - offset] += np.diag(line, offset)[:, None].astype(np.float32)
        for axis in (0, 2):
            planes = np.moveaxis(self._bands[0], axis, 0)
            planes[:-1] += float(stiffness[axis])
            planes[1:] += float(stiffness[axis])
        self._across = stiffness[[0, 2]].astype(np.float32)
        self._factors = np.zeros_like(self._bands)
        self._sum(_factorise, self._bands, self._factors)

    def solve(self, right: np.ndarray, tolerance: float, most_steps: int) -> np.ndarray:
        """Return the float32 solution, once the preconditioned residual has fallen to ``tolerance`` of its start."""
        residual = np.array(right, np.float32, order="C")
        solution, direction, product, smoothed = np.zeros((4, *residual.shape), np.float32)
        vectors = solution, residual, direction, product, smoothed
        size = first = self._sum(_advance, self._factors, np.float32(0), *vectors)
        direction += smoothed
        for _ in range(most_steps):
            if not size > tolerance**2 * first:
                break
            step = size / self._sum(_multiply, self._bands, self._across, direction, product)
            before, size = size, self._sum(_advance, self._factors, np.float32(step), *vectors)
            direction *= np.float32(size / before)
            direction += smoothed
        return solution

    def _sum(self, task: Any, *arguments: Any) -> float:
        count, plane = self._bands.shape[1], self._bands[0, 0].size
        pieces = self._compute.map_chunks(lambda *span: task(*arguments, *span), count, chunk=_CHUNK // plane + 1)
        return float(sum(pieces))


@lean_kernel
def _factorise(bands: np.ndarray, factors: np.ndarray, start: int, stop: int) -> float:
    """Write each line's ``L D L^T`` factors: the inverse of ``D``, and the two bands below the diagonal of ``L``."""
    for a in range(start, stop):
        inverse, near, far = factors[0, a], factors[1, a], factors[2, a]
        for b in range(bands.shape[2]):
            for c in range(bands.shape[3]):
                pivot, coupling = bands[0, a, b, c], bands[1, a, b, c]
                if b > 0:
                    pivot -= near[b - 1, c] ** 2 / inverse[b - 1, c]
                    coupling -= near[b - 1, c] * bands[2, a, b - 1, c]
                if b > 1:
                    pivot -= far[b - 2, c] * bands[2, a, b - 2, c]
                inverse[b, c], near[b, c], far[b, c] = 1 / pivot, coupling / pivot, bands[2, a, b, c] / pivot
    return 0.0


@lean_kernel
def _subtract(target: np.ndarray, factor: np.ndarray, source: np.ndarray) -> None:
    for n in range(len(target)):
        target[n] -= factor[n] * source[n]


@lean_kernel
def _dot(first: np.ndarray, second: np.ndarray) -> Any:
    total = np.float32(0)
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


@lean_kernel
def _multiply(
    bands: np.ndarray, across: np.ndarray, image: np.ndarray, product: np.ndarray, start: int, stop: int
) -> float:
    """Write the matrix times some planes of an image, and return the dot product of the two."""
    total, (count, length, width) = 0.0, image.shape
    for a in range(start, stop):
        for b in range(length):
            own, row, diagonal = image[a, b], product[a, b], bands[0, a, b]
            for c in range(width):
                row[c] = diagonal[c] * own[c]
            for c in range(width - 1):
                row[c] -= across[1] * own[c + 1]
            for c in range(width - 1):
                row[c + 1] -= across[1] * own[c]
            for other in (a - 1, a + 1):
                if 0 <= other < count:
                    beside = image[other, b]
                    for c in range(width):
                        row[c] -= across[0] * beside[c]
            for other in (b - 2, b - 1, b + 1, b + 2):
                if 0 <= other < length:
                    band, beside = bands[abs(other - b), a, min(other, b)], image[a, other]
                    for c in range(width):
                        row[c] += band[c] * beside[c]
            total += _dot(own, row)
    return total


@lean_kernel
def _advance(
    factors: np.ndarray,
    step: float,
    solution: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    product: np.ndarray,
    smoothed: np.ndarray,
    start: int,
    stop: int,
) -> float:
    """Take a step in some planes, solve their lines for the new residual, and return the dot product of those two."""
    total, length = 0.0, solution.shape[1]
    for a in range(start, stop):
        for b in range(length):
            x, r, p, q, z = solution[a, b], residual[a, b], direction[a, b], product[a, b], smoothed[a, b]
            for c in range(len(x)):
                x[c] += step * p[c]
            for c in range(len(x)):
                z[c] = r[c] = r[c] - step * q[c]
            for back in range(1, min(b, 2) + 1):
                _subtract(z, factors[back, a, b - back], smoothed[a, b - back])
        for b in range(length - 1, -1, -1):
            z, inverse = smoothed[a, b], factors[0, a, b]
            for c in range(len(z)):
                z[c] *= inverse[c]
            for ahead in range(1, min(length - 1 - b, 2) + 1):
                _subtract(z, factors[ahead, a, b], smoothed[a, b + ahead])
            total += _dot(z, residual[a, b])
    return total
