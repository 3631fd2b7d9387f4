"""What the images that have no direction, such as the mean weighted one, say of a voxel's place in the anatomy.

They have less noise than any one volume. Fibres run along their edges, and a voxel that is brighter than its
surroundings holds other tissue than they do.
"""

import numpy as np

from bids_sparsefod.methods.sparsefod.posterior.evidence import (
    ATTENUATION,
    AXES,
    BRIGHTNESS,
    FIBRE_SHARE,
    MISFIT,
    Evidence,
)
from bids_sparsefod.methods.sparsefod.posterior.links import AROUND
from bids_sparsefod.methods.sparsefod.posterior.surroundings import OWN_WEIGHT
from bids_sparsefod.model.scan.neighbours import closeness
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, load, pad, store, zeros

N_CONTRASTS, N_EDGES = 4, 3


def alignment(steps: np.ndarray) -> np.ndarray:
    """Return how nearly each of the (n, 3) steps lies along each axis: (n, N_AXES) squared cosines, less their mean."""
    return (steps @ AXES.T) ** 2 / np.square(steps).sum(axis=1, keepdims=True) - 1 / 3


class Anatomy:
    """Each voxel's contrasts with its surroundings, and three edges: changes from it along each axis.

    They are the change in brightness, the size of that change, and the size of the change in the b=0 signal. Each is
    of degree 2 over the axes, so five numbers hold it.
    """

    def __init__(self, evidence: Evidence) -> None:
        left, strengths, right = np.linalg.svd(alignment(evidence.steps).astype(float), full_matrices=False)
        self._to_five, self._to_axes = pad((left * strengths)[:, :5].astype("f4")), 3 * right[:5].astype("f4")
        self._evidence, self._closeness = evidence, closeness(evidence.steps)
        self.contrasts = np.empty((len(evidence.traits), N_CONTRASTS), np.float32)
        self._edges = np.empty((N_EDGES, len(evidence.traits), 5), np.float32)

    def measure(self, links: np.ndarray, rows: slice) -> None:
        """Fill in some voxels, given the links of all."""
        evidence, contrasts = self._evidence, self.contrasts[rows]
        edges = np.empty((len(contrasts), N_EDGES * WIDTH), np.float32)
        _contrast(rows.start, evidence.traits, evidence.neighbours[rows], links[rows], contrasts)
        _find_edges(rows.start, evidence.traits, evidence.neighbours[rows], self._closeness, self._to_five, edges)
        self._edges[:, rows] = edges.reshape(-1, N_EDGES, WIDTH).swapaxes(0, 1)[..., :5]

    def draw_edges(self, rows: slice, out: np.ndarray) -> None:
        """Write the changes along each axis into (N_EDGES, n_rows, N_AXES)."""
        np.matmul(self._edges[:, rows], self._to_axes, out=out)


@lean_kernel
def _contrast(first: int, traits: np.ndarray, neighbours: np.ndarray, links: np.ndarray, contrasts: np.ndarray) -> None:
    for row in range(len(neighbours)):
        own, support, brighter, misfit, slower, fibres = first + row, OWN_WEIGHT, 0.0, 0.0, 0.0, 0.0
        for slot in range(neighbours.shape[1]):
            other, link = max(neighbours[row, slot], 0), links[row, AROUND + slot]
            support += link
            brighter += link * (traits[other, BRIGHTNESS] - traits[own, BRIGHTNESS])
            misfit += link * (traits[other, MISFIT] - traits[own, MISFIT])
            slower += link * (traits[other, ATTENUATION] - traits[own, ATTENUATION])
            fibres += link * (traits[other, FIBRE_SHARE] - traits[own, FIBRE_SHARE])
        contrasts[row, 0], contrasts[row, 1] = 5 * brighter / support, traits[own, MISFIT] + misfit / support
        contrasts[row, 2], contrasts[row, 3] = 3 * slower / support, 2 * (traits[own, FIBRE_SHARE] + fibres / support)


@lean_kernel
def _find_edges(
    first: int, traits: np.ndarray, neighbours: np.ndarray, weights: np.ndarray, to_five: np.ndarray, edges: np.ndarray
) -> None:
    """Each change counts less its mean, or else the mask's border would be an edge."""
    for row in range(len(neighbours)):
        signed = unsigned = unweighted = covered = zeros()
        support, signed_sum, unsigned_sum, unweighted_sum = 0.01, 0.0, 0.0, 0.0
        for slot in range(neighbours.shape[1]):
            other = neighbours[row, slot]
            if other >= 0:
                brighter = min(max(traits[other, BRIGHTNESS] - traits[first + row, BRIGHTNESS], -1.5), 1.5)
                slower = min(max(traits[other, ATTENUATION] - traits[first + row, ATTENUATION], -1.0), 1.0)
                weight, b0_change = weights[slot], abs(brighter - slower)
                direction = load(to_five, slot, 0) * weight
                covered, support = covered + direction, support + weight
                signed, signed_sum = signed + direction * brighter, signed_sum + weight * brighter
                unsigned, unsigned_sum = unsigned + direction * abs(brighter), unsigned_sum + weight * abs(brighter)
                unweighted, unweighted_sum = unweighted + direction * b0_change, unweighted_sum + weight * b0_change
        store(edges, row, 0, signed - covered * (signed_sum / support))
        store(edges, row, WIDTH, unsigned - covered * (unsigned_sum / support))
        store(edges, row, 2 * WIDTH, unweighted - covered * (unweighted_sum / support))
