"""What a voxel's neighbours say before any round: how much each counts, their mean features, and the image's edges.

Images with no direction, such as the mean weighted one, have less noise than any one volume. Fibres run along their
edges, and a voxel that is brighter than its surroundings holds other tissue than they do.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.methods.sparsefod.axes import AXES
from bids_sparsefod.methods.sparsefod.networks.declaration import LINK
from bids_sparsefod.methods.sparsefod.networks.layers import Array, Weights
from bids_sparsefod.methods.sparsefod.posterior.evidence import Evidence
from bids_sparsefod.methods.sparsefod.posterior.operations import OWN_WEIGHT, Operations
from bids_sparsefod.model.scan.neighbours import closeness
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, load, pad, total, zeros

_MOST_BRIGHTER, _MOST_SLOWER = 1.5, 1.0  # steps of the logarithms; a larger one says no more
_MODEL_VARIANCE = 0.002  # between like neighbours' signals, however little noise there is
_MOST_LOG_LINK = 4.0
_LEAST_SUPPORT = 0.01
_EDGE_TERMS = 5  # as many as degree 2 has


class Surroundings(NamedTuple):
    """Of n voxels."""

    along: Array  # (n, 26) links, as LINK's outputs describe them
    around: Array
    features: dict[str, Array]  # (n,) or (1,): those of VOXEL that no round changes
    edges: dict[str, Array]  # (n, 5): times ``Survey.to_axes``, these are features of AXIS


def alignment(steps: np.ndarray) -> np.ndarray:
    """Return how nearly each of the (n, 3) steps lies along each axis: (n, N_AXES) squared cosines, less their mean."""
    return ((steps @ AXES.T) ** 2 / np.square(steps).sum(axis=1, keepdims=True) - 1 / 3).astype(np.float32)


class Survey:
    """Looks round any voxels of one scan."""

    def __init__(self, evidence: Evidence, operations: Operations) -> None:
        self._evidence, self._operations = evidence, operations
        self._table = pad(np.column_stack(list(evidence.features.values())))
        # A change along each axis is of degree 2, so a few terms hold it. Three undoes the mean of a squared cosine.
        left, strengths, right = np.linalg.svd(alignment(evidence.steps).astype(float), full_matrices=False)
        self._to_terms = (left * strengths)[:, :_EDGE_TERMS].astype(np.float32)
        self.to_axes = operations.xp.asarray(3 * right[:_EDGE_TERMS].astype(np.float32))

    def __call__(self, weights: Weights, rows: slice) -> Surroundings:
        evidence, xp = self._evidence, self._operations.xp
        neighbours, own = evidence.neighbours[rows], evidence.features_of(rows)
        present = (neighbours >= 0).astype(np.float32)
        brighter, slower = (
            evidence.features[name].take(neighbours) - own[name][:, None] for name in ("brightness", "attenuation")
        )
        brighter = brighter.clip(-_MOST_BRIGHTER, _MOST_BRIGHTER)
        pairs = {name: values[:, None] for name, values in own.items()} | self._compare(rows, brighter, slower)
        outputs = LINK(weights, xp.asarray(LINK.inputs(pairs, np)), xp)
        along, around = (
            xp.exp(outputs[name].clip(max=_MOST_LOG_LINK)).reshape(present.shape) * xp.asarray(present)
            for name in ("along", "around")
        )

        table = self._operations.mean_around(xp.asarray(self._table), rows, neighbours, around)
        nearby = dict(zip(evidence.features, table.T, strict=False))
        own["roughness"] = np.einsum("ij,ij->i", brighter * present, brighter) / (1 + present.sum(axis=1))
        features = {name: xp.asarray(values) for name, values in own.items()}
        features |= {
            "support_along": along.sum(axis=1) + OWN_WEIGHT,
            "support_around": around.sum(axis=1) + OWN_WEIGHT,
            "brighter_around": nearby["brightness"] - features["brightness"],
            "misfit_around": nearby["misfit"] + 0,  # A view would keep the whole table.
            "attenuation_around": nearby["attenuation"] - features["attenuation"],
            "fibre_share_around": nearby["fibre_share"] + 0,
        }
        edges = {name: xp.asarray(terms) for name, terms in self._edges(brighter, slower, present).items()}
        return Surroundings(along, around, features, edges)

    def _compare(self, rows: slice, brighter: np.ndarray, slower: np.ndarray) -> dict[str, np.ndarray]:
        """Return the features of each pair of a voxel and a neighbour."""
        evidence, rank = self._evidence, len(self._evidence.atoms)
        signal_gap, fit_gap = np.empty((2, *brighter.shape), np.float32)
        _squared_distances(evidence.signal, rows.start, evidence.neighbours[rows], signal_gap)
        _squared_distances(evidence.explained, rows.start, evidence.neighbours[rows], fit_gap)
        return {
            "signal_gap": signal_gap
            / (rank * (2 * np.exp(2 * evidence.features["noise"][rows, None]) + _MODEL_VARIANCE)),
            "fit_gap": fit_gap / rank,
            "brighter": brighter,
            "brightness_gap": np.abs(brighter),
            "attenuation_gap": np.abs(slower),
            "distance": np.square(evidence.steps).sum(axis=1),
        }

    def _edges(self, brighter: np.ndarray, slower: np.ndarray, present: np.ndarray) -> dict[str, np.ndarray]:
        """Each change counts less its mean, or else the mask's border would be an edge."""
        near = present * closeness(self._evidence.steps)
        usual = near @ self._to_terms / (near.sum(axis=1, keepdims=True) + _LEAST_SUPPORT)
        changes = {
            "brightness_change": brighter * near,
            "brightness_edge": np.abs(brighter) * near,
            "b0_edge": np.abs(brighter - slower.clip(-_MOST_SLOWER, _MOST_SLOWER)) * near,
        }
        return {name: each @ self._to_terms - usual * each.sum(axis=1, keepdims=True) for name, each in changes.items()}


@lean_kernel
def _squared_distances(table: np.ndarray, first: int, neighbours: np.ndarray, distances: np.ndarray) -> None:
    for row in range(len(neighbours)):
        for slot in range(neighbours.shape[1]):
            squares = zeros()
            for start in range(0, table.shape[1], WIDTH):
                difference = load(table, first + row, start) - load(table, max(neighbours[row, slot], 0), start)
                squares += difference * difference
            distances[row, slot] = total(squares)
