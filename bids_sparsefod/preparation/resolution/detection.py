"""Whether a scan was interpolated to smaller voxels, and from which grid.

Headers do not say, so the signal is asked along each axis. Interpolated values are smooth over the length of an
acquired voxel, which gives that length roughly. If the two grids share their axes, the smoothness also rises and falls
with every acquired voxel, which gives the acquired grid exactly. Zero filling has no such beat, but a band limit.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.neighbours import spread_rows
from bids_sparsefod.preparation.resolution.band_limit import band_limit
from bids_sparsefod.preparation.resolution.lattice import Lattice

_LINES = 800
_ANATOMY, _COMPONENTS = 6, 8  # Principal components of the volumes: those passed over, and those used after them.
_FEWEST = 100  # differences for a measurement

# Roughness is the power of second differences over that of first. White noise has 3, and scanners' filters leave 2.2.
_RAW_ROUGHNESS = 2.2
_STEADY_ROUGHNESS = 0.5  # Below this, rounding and the kernel's kinks count for too much, and a longer step is taken.
_ROUGHNESS_AT_NODES = 2.8  # Roughness falls with the square of the factor, from about this.
_LONGEST_STEP = 4

_LEAST_FACTOR, _LEAST_SAVING = 1.22, 1.45  # along an axis and in all; less is not worth another interpolation
_SURE_FACTOR, _SURE_ALONE = 1.4, 2.0  # without a beat: along two axes, and along one
_NEARLY_WHOLE, _LIMIT_ERROR = 0.2, 0.06  # relative errors of a factor: from roughness, and from a band limit
# A beat's strength is its relative amplitude times the share of the variation that it explains.
_LEAST_BEAT, _LEAST_WHOLE_BEAT = 0.15, 0.08  # A period that is free to fit needs more evidence.
_LEAST_NOISE = 1e-3  # of the b=0 signal; a simulation without noise is smooth on its own grid
_TREND = 3.0  # voxels
_DRIFT = 0.75  # voxels over the whole axis, within which two periods cannot be told apart
_CALM_QUANTILE = 0.1
_SECOND_DIFFERENCE_GAIN = 6  # on the variance of white noise: 1 + 4 + 1
_BEAT_RANGE = (0.6, 2.0)  # of the factor that roughness suggests
_BEAT_STEP = 0.02  # cycles over the whole axis
_ON_A_VOXEL = 0.2  # voxels


class _Spacing(NamedTuple):
    """Acquired voxels along one axis: their size and the place of one, in the scan's voxels."""

    factor: float
    origin: float = 0.0


def find_lattice(scan: MaskedScan) -> Lattice | None:
    """Return the grid on which the scan was acquired, or None if its own is no finer than that."""
    if len(scan) < _FEWEST:
        return None
    lines = _sample_lines(scan)
    if not all(map(_is_noisy, lines)):
        return None
    nodes: dict[int, np.ndarray] = {}
    smooth: dict[int, float] = {}
    periods: list[float] = []
    any_copied = False
    for axis in sorted(range(3), key=lambda axis: -np.isfinite(lines[axis]).any(axis=(1, 2)).sum()):
        if (copied := _copied_nodes(lines[axis])) is not None:
            nodes[axis], any_copied = copied, True
        elif (factor := _smooth_length(lines[axis])) > 1:
            if beat := _beat(lines[axis], factor, periods):
                nodes[axis] = _nodes(beat, scan.mask.shape[axis])
                periods.append(beat.factor)
            else:
                smooth[axis] = factor
    # Scanners often leave one axis, that of phase encoding, rather smooth. That alone is no interpolation.
    if len(nodes) + len(smooth) >= 2 or max(smooth.values(), default=1) >= _SURE_ALONE:
        nodes |= _without_beats(scan, lines, smooth, nodes)
    every_voxel = (np.arange(float(size)) for size in scan.mask.shape)
    lattice = Lattice(tuple(nodes.get(axis, own) for axis, own in enumerate(every_voxel)), any_copied)
    return lattice if lattice.factors.prod() >= _LEAST_SAVING else None


def _without_beats(
    scan: MaskedScan, lines: list[np.ndarray], smooth: dict[int, float], known: dict[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """Return the nodes along those of the ``smooth`` axes that were interpolated. Other axes' are ``known``."""
    limits = {axis: band_limit(lines[axis]) for axis in smooth}
    sharp = {axis: _whole(0.5 / limit, _LIMIT_ERROR) for axis, limit in limits.items() if limit}
    sharp = {axis: factor for axis, factor in sharp.items() if factor >= _LEAST_FACTOR}
    rough = {axis: factor for axis, factor in smooth.items() if not limits[axis] and factor >= _SURE_FACTOR}
    if len(known) + len(sharp) + len(rough) < 2 and max((sharp | rough).values(), default=1) < _SURE_ALONE:
        return {}
    factors = sharp | {axis: _whole(factor, _NEARLY_WHOLE) for axis, factor in rough.items()}
    # A scanner's filter passes for a coarser grid. Pixels are nearly always square, and too fine a grid blurs nothing.
    found = factors | dict(zip(known, Lattice(tuple(known.values())).factors.tolist(), strict=True))
    sizes = np.linalg.norm(scan.affine[:3, :3], axis=0).round(3)
    for axis, other in ((0, 1), (1, 0)):
        if axis in rough and other in found:
            factors[axis] = min(factors[axis], max(found[other] * sizes[other] / sizes[axis], 1))
    return {axis: _nodes(_Spacing(factor), scan.mask.shape[axis]) for axis, factor in factors.items()}


def _sample_lines(scan: MaskedScan) -> list[np.ndarray]:
    """Return for each axis (length, n_lines, n_components) signals along it, as shares of b=0; NaN outside."""
    rows, weighted = spread_rows(scan, _LINES), scan.acquisition.weighted
    components = np.linalg.eigh(np.cov(scan.signal[rows][:, weighted].T))[1][:, ::-1]
    skipped = min(_ANATOMY, len(components) // 2)
    projection = np.zeros((len(weighted), min(_COMPONENTS, len(components) - skipped)), np.float32)
    projection[weighted] = components[:, skipped : skipped + _COMPONENTS] / np.median(scan.s0[rows])
    features = np.vstack([scan.signal @ projection, np.full_like(projection[:1], np.nan)])
    numbers = np.full(scan.mask.shape, -1, np.int32)
    numbers[scan.mask] = np.arange(len(scan))
    chosen = np.column_stack(np.unravel_index(np.flatnonzero(scan.mask)[rows], scan.mask.shape))
    across = [np.unique(np.delete(chosen, axis, axis=1), axis=0).T for axis in range(3)]
    return [features.take(np.moveaxis(numbers, axis, 0)[:, *line], axis=0) for axis, line in enumerate(across)]


def _squares(values: np.ndarray, order: int, step: int = 1) -> np.ndarray:
    """Return the (n_places, n_lines) squared differences of some order; NaN where they leave the mask."""
    for _ in range(order):
        values = values[step:] - values[:-step]
    return np.einsum("plc,plc->pl", values, values).astype(float)


def _energy(values: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum over the lines of the squared differences at each place, and how many there are."""
    squares = _squares(values, order)
    return np.nansum(squares, axis=1), np.isfinite(squares).sum(axis=1)


def _is_noisy(values: np.ndarray) -> bool:
    """Whether even the calmer parts of the lines vary as noise does. Lines too short to tell pass."""
    squares = _squares(values, 2, 3)
    squares = squares[np.isfinite(squares)]
    least = _SECOND_DIFFERENCE_GAIN * values.shape[2] * _LEAST_NOISE**2
    return len(squares) < _FEWEST or np.quantile(squares, _CALM_QUANTILE) > least


def _roughness(values: np.ndarray, step: int) -> float:
    """Return the roughness at a step, or NaN if it is unknown. Medians keep the edges of anatomy out of it."""
    slopes = values[step:] - values[:-step]
    first, second = (squares[np.isfinite(squares)] for squares in (_squares(slopes, 0), _squares(slopes, 1, step)))
    if len(second) < _FEWEST or not (slope := np.median(first)):
        return np.nan
    return float(np.median(second) / slope)


def _smooth_length(values: np.ndarray) -> float:
    """Return about how many voxels one acquired voxel spans. One if the lines are rough, or smooth at every step."""
    if not _roughness(values, 1) < _RAW_ROUGHNESS:
        return 1.0
    for step in range(1, _LONGEST_STEP + 1):
        if (roughness := _roughness(values, step)) >= _STEADY_ROUGHNESS:
            return step * float(np.sqrt(_ROUGHNESS_AT_NODES / min(roughness, _RAW_ROUGHNESS)))
    return 1.0


def _copied_nodes(values: np.ndarray) -> np.ndarray | None:
    """Return the middle of each run of equal planes, if such runs fill the axis as nearest-neighbour copies do."""
    energy, counts = _energy(values, 1)
    known = np.flatnonzero(counts)
    changes = known[energy[known] > 1e-8 * energy.max(initial=0)]
    runs = np.diff(changes)
    if len(runs) < 2 or np.ptp(runs) > 1 or runs.mean() < _LEAST_FACTOR:
        return None
    if max(changes[0] - known[0], known[-1] - changes[-1]) > runs.max():
        return None
    return np.convolve(np.r_[known[0] - 1, changes, known[-1] + 1], [0.5, 0.5], "valid") + 0.5


def _beat(values: np.ndarray, rough: float, likely: list[float]) -> _Spacing | None:
    """Find a period, near ``rough``, with which the lines bend most at acquired voxels and slope most between them.

    A short axis cannot measure it well, so a whole number or one of the ``likely`` periods is taken if it fits.
    """
    places, swings, weights = [], [], []
    for order, sign in ((1, -1), (2, 1)):
        energy, counts = _energy(values, order)
        place = np.arange(len(energy)) + order / 2
        window = np.exp(-0.5 * (np.subtract.outer(place, place) / max(_TREND, rough)) ** 2)
        known = counts > 0
        trend = window[known] @ energy / (window[known] @ counts)
        places.append(place[known])
        swings.append(sign * (energy[known] / counts[known] / np.maximum(trend, np.finfo(float).tiny) - 1))
        weights.append(counts[known])
    place, swing, weight = map(np.concatenate, (places, swings, weights))
    weight = weight / weight.sum()

    def wave(factor: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * place / factor[:, None]) @ (weight * swing)

    lowest, highest = np.multiply(_BEAT_RANGE, rough)
    factors = 1 / np.arange(1 / highest, 1 / max(_LEAST_FACTOR, lowest), _BEAT_STEP / np.ptp(place))
    best = np.abs(wave(factors)).argmax()
    if best in (0, len(factors) - 1):
        return None
    found = float(factors[best])
    factor = next(f for f in (*likely, round(found), found) if abs(f / found - 1) * np.ptp(place) < _DRIFT)
    strongest = wave(np.array([factor]))[0]
    amplitude = 2 * abs(strongest)
    if amplitude**3 / 2 <= (_LEAST_BEAT if factor % 1 else _LEAST_WHOLE_BEAT) * weight @ swing**2:
        return None
    origin = float(np.angle(strongest) / (2 * np.pi) * factor)
    on_a_voxel = factor % 1 == 0 and abs(origin - round(origin)) < _ON_A_VOXEL
    return _Spacing(factor, round(origin) if on_a_voxel else origin)


def _whole(factor: float, error: float) -> float:
    """Prefer a whole factor: zero filling has one, and the nodes are then voxels of the scan."""
    return round(factor) if abs(round(factor) / factor - 1) < error else factor


def _nodes(spacing: _Spacing, size: int) -> np.ndarray:
    first = (spacing.origin + 0.5) % spacing.factor - 0.5
    return np.clip(np.arange(first, size - 0.5, spacing.factor), 0, size - 1)
