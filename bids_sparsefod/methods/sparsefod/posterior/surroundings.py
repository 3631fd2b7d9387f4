"""What a voxel's sparse fibres and its neighbours say of its FOD."""

import numpy as np

from bids_sparsefod.methods.sparsefod.posterior.evidence import BRIGHTNESS, GRID, N_AXES, Evidence
from bids_sparsefod.methods.sparsefod.posterior.links import ALONG, AROUND
from bids_sparsefod.methods.sparsefod.voxel import MAX_FIBRES
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, exp, load, store, total, zeros

LOBE_SHARPNESS = 20.0  # Watson concentration with which a sparse fibre is drawn on the axes
OWN_WEIGHT = 0.02  # among the neighbours, so that a lone voxel stands in for them


def pool_neighbours(evidence: Evidence, links: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean of the signals round each voxel, and three logarithms.

    Those are of its contrast in brightness with its neighbours, and of the sums of its two sets of links.
    """
    pooled = np.empty_like(evidence.signal[rows])
    sums = np.empty((len(pooled), 3), np.float32)
    _pool(rows.start, evidence.signal, evidence.traits, evidence.neighbours[rows], links[rows], pooled, sums)
    return pooled[:, : len(evidence.atoms)], 0.5 * np.log(sums)


@lean_kernel
def draw_lobes(spikes: np.ndarray, fods: np.ndarray) -> None:
    """Write into the (n, N_AXES) ``fods`` the sparse fibres of n rows of ``Evidence.spikes``."""
    for voxel in range(len(spikes)):
        for start in range(0, N_AXES, WIDTH):
            x, y, z, lobes = load(GRID, 0, start), load(GRID, 1, start), load(GRID, 2, start), zeros()
            for k in range(0, 4 * MAX_FIBRES, 4):
                if spikes[voxel, k + 3] > 0:
                    cosine = x * spikes[voxel, k] + y * spikes[voxel, k + 1] + z * spikes[voxel, k + 2]
                    lobes += exp((cosine * cosine - 1) * LOBE_SHARPNESS) * spikes[voxel, k + 3]
            store(fods, voxel, start, lobes * (2 * LOBE_SHARPNESS))


@lean_kernel
def _pool(
    first: int,
    signal: np.ndarray,
    traits: np.ndarray,
    neighbours: np.ndarray,
    links: np.ndarray,
    pooled: np.ndarray,
    sums: np.ndarray,
) -> None:
    for row in range(len(neighbours)):
        along, around, contrast, count = OWN_WEIGHT, OWN_WEIGHT, 0.0, 1
        for slot in range(neighbours.shape[1]):
            if neighbours[row, slot] >= 0:
                along, around, count = along + links[row, ALONG + slot], around + links[row, AROUND + slot], count + 1
                change = traits[neighbours[row, slot], BRIGHTNESS] - traits[first + row, BRIGHTNESS]
                contrast += min(change * change, 1.5**2)
        sums[row, 0], sums[row, 1], sums[row, 2] = 0.1 + 100 * contrast / count, along, around
        for start in range(0, signal.shape[1], WIDTH):
            mean = load(signal, first + row, start) * OWN_WEIGHT
            for slot in range(neighbours.shape[1]):
                mean += load(signal, max(neighbours[row, slot], 0), start) * links[row, AROUND + slot]
            store(pooled, row, start, mean * (1 / around))


@lean_kernel
def gather_fods(
    fods: np.ndarray,
    neighbours: np.ndarray,
    links: np.ndarray,
    pointing: np.ndarray,
    own: np.ndarray,
    lobes: np.ndarray,
    along: np.ndarray,
    around: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Write two weighted means of the neighbours' ``fods``, for the n voxels whose FODs are ``own``.

    ``along`` comes in as the sums of its weights, which are the links times the (26, N_AXES) ``pointing``. The (n, 4)
    ``powers`` get the mean squares of ``own``, of ``along``, and of how far ``along`` and ``lobes`` are from ``own``.
    """
    for row in range(len(own)):
        support = np.float32(OWN_WEIGHT)
        for slot in range(neighbours.shape[1]):
            support += links[row, AROUND + slot]
        for first in range(0, N_AXES, 3 * WIDTH):  # Six sums at once keep the processor busy.
            second, third = first + WIDTH, first + 2 * WIDTH
            a = d = load(own, row, first) * OWN_WEIGHT
            b = e = load(own, row, second) * OWN_WEIGHT
            c = f = load(own, row, third) * OWN_WEIGHT
            for slot in range(neighbours.shape[1]):
                other = max(neighbours[row, slot], 0)  # An absent neighbour has no weight.
                x, y, z = load(fods, other, first), load(fods, other, second), load(fods, other, third)
                link = links[row, ALONG + slot]
                a += load(pointing, slot, first) * link * x
                b += load(pointing, slot, second) * link * y
                c += load(pointing, slot, third) * link * z
                link = links[row, AROUND + slot]
                d, e, f = d + x * link, e + y * link, f + z * link
            store(along, row, first, a / (load(along, row, first) + OWN_WEIGHT))
            store(along, row, second, b / (load(along, row, second) + OWN_WEIGHT))
            store(along, row, third, c / (load(along, row, third) + OWN_WEIGHT))
            store(around, row, first, d * (1 / support))
            store(around, row, second, e * (1 / support))
            store(around, row, third, f * (1 / support))
        a = b = c = d = zeros()
        for start in range(0, N_AXES, WIDTH):
            x, y = load(own, row, start), load(along, row, start)
            gap, change = x - y, x - load(lobes, row, start)
            a, b, c, d = a + x * x, b + y * y, c + gap * gap, d + change * change
        powers[row, 0], powers[row, 1] = total(a) / N_AXES, total(b) / N_AXES
        powers[row, 2], powers[row, 3] = total(c) / N_AXES, total(d) / N_AXES
