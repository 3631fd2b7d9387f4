"""Gradient schemes: new ones that are evenly spread, and the most even part of an existing one."""

from collections.abc import Sequence

import numpy as np

from bids_sparsefod.errors import UsageError
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.sphere import even_axes

_MOST_STARTS = 64
_CLOSEST_CHORD = 1e-4  # Repeated directions cost a lot, but not infinitely much.
_SMALLEST_GAIN = 1e-9


def even_scheme(
    directions: int | Sequence[int] = 15, bvals: float | Sequence[float] = 2000.0, *, n_b0: int = 1, seed: int = 0
) -> Acquisition:
    """Return ``n_b0`` unweighted volumes followed by evenly spread shells, each turned at random by ``seed``.

    ``directions`` is one count for all shells or a count for each; ``bvals`` are in s/mm^2.
    """
    counts, shells = np.atleast_1d(directions), np.atleast_1d(bvals).astype(float)
    if len(counts) not in (1, len(shells)):
        raise UsageError(
            f"There are {len(counts)} counts of directions for {len(shells)} b-values. Give one count, or one a shell."
        )
    if counts.min() < 1 or n_b0 < 1 or not np.all(np.isfinite(shells) & (shells > 0)):
        raise UsageError("A scheme needs a b=0 volume, and directions and a positive b-value for each shell.")
    counts = np.broadcast_to(counts, shells.shape)
    rng = np.random.default_rng(seed)
    turned = [even_axes(int(count)) @ np.linalg.qr(rng.normal(size=(3, 3)))[0] for count in counts]
    return Acquisition(np.repeat([0.0, *shells], [n_b0, *counts]), np.vstack([np.zeros((n_b0, 3)), *turned]))


def subsample_volumes(acquisition: Acquisition, count: int) -> np.ndarray:
    """Return the sorted indices of all b=0 volumes and of the most evenly spread ``count`` directions of each shell.

    A shell that has fewer stays whole. The choice is always the same.
    """
    largest = max(map(len, acquisition.shells), default=0)
    if not 1 <= count <= largest:
        raise UsageError(
            f"Cannot keep {count} directions a shell: the largest shell has {largest}. Ask for 1 to {largest}."
        )
    kept = [shell[most_even_subset(acquisition.directions[shell], count)] for shell in acquisition.shells]
    return np.sort(np.concatenate([np.flatnonzero(~acquisition.weighted), *kept]))


def most_even_subset(axes: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of ``count`` of (n, 3) unit axes with the least electrostatic energy that a search finds.

    Each axis is a pair of opposite charges. A greedy choice from each of many first axes is improved by exchanges.
    """
    if count >= len(axes):
        return np.arange(len(axes))
    cosine = axes @ axes.T
    energy = 1 / np.sqrt(np.maximum([2 - 2 * cosine, 2 + 2 * cosine], _CLOSEST_CHORD**2))
    energy = energy.sum(axis=0)
    np.fill_diagonal(energy, 0)
    firsts = np.linspace(0, len(axes) - 1, min(len(axes), _MOST_STARTS)).astype(int)
    subsets = [_exchange(energy, _grow(energy, first, count)) for first in firsts]
    return min(subsets, key=lambda subset: round(energy[np.ix_(subset, subset)].sum(), 6))


def _grow(energy: np.ndarray, first: int, count: int) -> np.ndarray:
    chosen = np.arange(len(energy)) == first
    for _ in range(count - 1):
        chosen[np.where(chosen, np.inf, energy @ chosen).argmin()] = True
    return chosen


def _exchange(energy: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Make the best swap of a chosen axis for another until none helps; return the chosen indices."""
    while True:
        inside, outside = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        potential = energy @ chosen
        gain = potential[inside, None] - potential[outside] + energy[np.ix_(inside, outside)]
        leaving, joining = np.unravel_index(gain.argmax(), gain.shape)
        if gain[leaving, joining] < _SMALLEST_GAIN:
            return inside
        chosen[inside[leaving]], chosen[outside[joining]] = False, True
