"""How much each neighbour says of a voxel's FOD, judged by how alike their signals are."""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.methods.sparsefod.posterior.evidence import ATTENUATION, BRIGHTNESS, FANNING, NOISE, Evidence
from bids_sparsefod.methods.sparsefod.voxel import NEIGHBOURS
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.kernels.lanes import WIDTH, exp, larger, load, store, total, zeros

ALONG, AROUND = 0, NEIGHBOURS  # where the two sets of weights start in a voxel's row

_PRESENT = -1  # the last row of the features


class LinkConstants(NamedTuple):
    """A layer of rectified units, and the map from those and the features to the logarithms of the two weights."""

    link_in: np.ndarray
    link_bias: np.ndarray
    link_out: np.ndarray


def weigh_links(evidence: Evidence, constants: LinkConstants, compute: Compute) -> np.ndarray:
    """Return (n_voxels, 2 * NEIGHBOURS) float32 weights: for the axes that point at a neighbour, then for all axes."""
    links = np.empty((len(evidence.signal), 2 * NEIGHBOURS), np.float32)

    def weigh(start: int, stop: int) -> None:
        features = np.zeros((len(constants.link_in) + 1, NEIGHBOURS), np.float32)
        features[5, : len(evidence.steps)] = np.log(np.square(evidence.steps).sum(axis=1))
        features[7] = evidence.scan_traits[FANNING]
        _weigh_voxels(start, stop, evidence, constants, features, links)

    compute.map_chunks(weigh, len(links))
    return links


@lean_kernel
def _weigh_voxels(
    first: int, stop: int, evidence: Evidence, constants: LinkConstants, features: np.ndarray, links: np.ndarray
) -> None:
    n_features, n_units = constants.link_in.shape
    for voxel in range(first, stop):
        _describe_pairs(voxel, evidence, features)
        for start in range(0, NEIGHBOURS, WIDTH):
            along, around = zeros(), zeros()
            for unit in range(n_units + n_features):
                if unit < n_units:
                    value = zeros() + constants.link_bias[unit]
                    for feature in range(n_features):
                        value += load(features, feature, start) * constants.link_in[feature, unit]
                    value = larger(value, 0)
                else:
                    value = load(features, unit - n_units, start)
                along += value * constants.link_out[unit, 0]
                around += value * constants.link_out[unit, 1]
            present = load(features, n_features, start)
            store(links, voxel, ALONG + start, exp(4 - larger(4 - along, 0)) * present)
            store(links, voxel, AROUND + start, exp(4 - larger(4 - around, 0)) * present)


@lean_kernel
def _describe_pairs(voxel: int, evidence: Evidence, features: np.ndarray) -> None:
    """Write how each neighbour differs: in its signal against the noise, in its sparse fit, and in brightness."""
    traits, rank = evidence.traits, len(evidence.atoms)
    expected = rank * (2 * np.exp(2 * traits[voxel, NOISE]) + 0.002)
    for slot, other in enumerate(evidence.neighbours[voxel]):
        features[_PRESENT, slot] = other >= 0
        if other >= 0:
            brighter = min(max(traits[other, BRIGHTNESS] - traits[voxel, BRIGHTNESS], -1.5), 1.5)
            features[0, slot] = np.log(np.float32(0.5 + _gap(evidence.signal, voxel, other) / expected))
            features[1, slot] = 0.5 * np.log(np.float32(0.1 + _gap(evidence.explained, voxel, other) / (rank * 0.01)))
            features[2, slot], features[3, slot] = brighter, 3 * abs(brighter)
            features[4, slot] = 2 * abs(traits[other, ATTENUATION] - traits[voxel, ATTENUATION])
            features[6, slot] = traits[voxel, NOISE] + 2


@lean_kernel
def _gap(table: np.ndarray, first: int, second: int) -> float:
    squares = zeros()
    for start in range(0, table.shape[1], WIDTH):
        difference = load(table, first, start) - load(table, second, start)
        squares += difference * difference
    return total(squares)
