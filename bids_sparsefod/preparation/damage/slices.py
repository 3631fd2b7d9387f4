"""The mean signal of each slice of each volume, and the slices in which it is far from what the others predict."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, sparse

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.model.scan.planes import inner_voxels, slice_numbers
from bids_sparsefod.preparation.damage.levels import LevelModel
from bids_sparsefod.preparation.damage.prediction import Gaps

_FEWEST_VOXELS = 50
_LEAST_AREA = 0.1  # Of the largest slice. Smaller ones are mostly edge, which moves from volume to volume.
_MOST_BLANK = 0.1  # Of a slice, for the rest to stand for it.
_DARKEST = 1e-3  # Of the slice's brightest volume.
# Natural logarithms. In sound scans the pulse alone takes a fifth from a slice, and more from a small one.
_NOTICEABLE, _FAR, _FAR_IN_ALL = 0.1, 0.28, 0.5
_FULL_AREA = 0.5
_FAR_AT_B0 = 0.4  # Fluid makes b=0 vary more from slice to slice.
_ROUGHNESS = 6  # Times the upper quartile of that variation, which in a phantom is large.
_B0_REACH = 10.0  # mm
_PARENCHYMA = 0.1  # The share of a slice, with the least decay from b=0, that is taken to be free of fluid.
_BORNE_OUT = 0.6  # of a departure at b=0, which must show there too
_RIM = 20.0  # mm from either end of the head, within which eddy currents and motion move its edge
_DECAY_SAMPLE = 15_000  # voxels
_WITNESS_SAMPLE, _WITNESS_SHARE = 8000, 0.1
_FEWEST_WITNESSES = 20  # voxels


@dataclass(frozen=True, eq=False)
class SliceMeans:
    """The tissue of the slices across one axis of the grid.

    Attributes
    ----------
    values : (n_slices, n_volumes) array
        The logarithm of the mean signal. NaN where too little of the slice is left.
    areas : (n_slices,) array
        As a share of the largest.
    thickness : float
        In mm.
    signal, rows, index
        The scan's signal, the rows of the voxels that the means are of, and the slice of each of those.
    """

    axis: int
    values: np.ndarray
    areas: np.ndarray
    thickness: float
    signal: np.ndarray
    rows: np.ndarray
    index: np.ndarray

    @classmethod
    def of(cls, scan: MaskedScan, tissue: np.ndarray, blanks: Gaps, axis: int) -> "SliceMeans":
        inner = inner_voxels(unmask(tissue, scan.mask), axis)[scan.mask]
        count, rows = scan.mask.shape[axis], np.flatnonzero(inner)
        index = slice_numbers(scan.mask, axis)
        # By columns, so that the signal is read once, from start to end.
        summing = sparse.csc_array(
            (np.ones(len(rows), np.float32), index[rows], np.r_[0, np.cumsum(inner)]), shape=(count, len(scan))
        )
        sums, sizes = (summing @ scan.signal).astype(float), np.bincount(index[rows], minlength=count)
        left = np.repeat(sizes[:, None], sums.shape[1], axis=1)
        for volume, lost in blanks.items():
            lost = lost[inner[lost]]
            sums[:, volume] -= np.bincount(index[lost], scan.signal[lost, volume], count)
            left[:, volume] -= np.bincount(index[lost], minlength=count)
        known = (left > 0) & (left >= (1 - _MOST_BLANK) * sizes[:, None])
        means = sums / np.maximum(left, 1)
        values = np.log(np.maximum(means, _DARKEST * means.max(axis=1, keepdims=True)), where=known, out=means * np.nan)
        areas = np.where(sizes >= _FEWEST_VOXELS, sizes / max(sizes.max(), 1), 0)
        return cls(axis, values, areas, float(np.linalg.norm(scan.affine[:3, axis])), scan.signal, rows, index[rows])

    @property
    def judged(self) -> np.ndarray:
        """(n_slices,) bool: which slices are large enough to be judged on their own."""
        return self.areas >= _LEAST_AREA

    @property
    def interior(self) -> np.ndarray:
        """(n_slices,) bool: which slices lie well inside the head, and not at its ends."""
        return ndimage.minimum_filter1d(self.judged, 2 * round(_RIM / self.thickness) + 1, mode="nearest")

    def parenchyma(self, index: int, unweighted: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        """Return the logarithm of each unweighted volume over the weighted ones, where a slice has least fluid."""
        signal = self.signal[self.rows[self.index == index]]
        ratios = signal[:, unweighted] / signal[:, weighted].mean(axis=1, keepdims=True).clip(1e-30)
        return np.log(np.maximum(np.quantile(ratios, _PARENCHYMA, axis=0), _DARKEST))

    def witness(self, index: int | None, groups: list[np.ndarray]) -> np.ndarray:
        """Return the logarithm of the signal of the most isotropic voxels of a slice, or of all slices."""
        rows = self.rows if index is None else self.rows[self.index == index]
        signal = self.signal[rows[:: len(rows) // _WITNESS_SAMPLE + 1]].astype(float)
        signal /= np.maximum(signal[:, np.concatenate(groups)] if groups else signal, 1e-30).mean(axis=1)[:, None]
        contrast = sum((signal[:, group].var(axis=1) * len(group) for group in groups), np.zeros(len(signal)))
        flat = signal[contrast <= np.quantile(contrast, min(max(_WITNESS_SHARE, _FEWEST_WITNESSES / len(signal)), 1))]
        # Part of a slice may be damaged, and counts; part of a volume is left to the slices.
        levels = np.median(flat, axis=0) if index is None else flat.mean(axis=0)
        return np.log(np.maximum(levels, _DARKEST))

    def volume_levels(self) -> np.ndarray:
        """Return each volume's level, as the median over slices that a few damaged ones leave alone; NaN if unknown."""
        values = np.ma.masked_invalid(self.values[self.judged])
        whole = values.count(axis=0) >= values.count(axis=0).max()
        return np.ma.median(values - values[:, whole].mean(axis=1, keepdims=True), axis=0).filled(np.nan)


@dataclass(frozen=True, eq=False)
class SliceFindings:
    """(n_slices, n_volumes): the logarithm of each mean over its prediction, NaN if unknown, and which are damaged."""

    means: SliceMeans
    excess: np.ndarray
    damaged: np.ndarray

    @property
    def is_inside(self) -> bool:
        """Whether some damage lies where no shift of the head's edge can explain it: deep, or between sound slices."""
        sound = self.means.judged[:, None] & (np.abs(self.excess) < _NOTICEABLE)
        enclosed = np.logical_or.accumulate(sound) & np.logical_or.accumulate(sound[::-1])[::-1]
        return bool((self.damaged & (enclosed | self.means.interior[:, None])).any())

    @property
    def strength(self) -> float:
        """How much the damaged slices stand out from their volumes, which is most across the axis of acquisition."""
        usual = np.ma.median(np.ma.masked_invalid(self.excess[self.means.judged]), axis=0).filled(0)
        shares = self.means.areas / self.means.areas.sum()
        return float(shares @ np.where(self.damaged, self.excess - usual, 0) ** 2 @ np.ones(len(usual)))


def judge_slices(means: SliceMeans, acquisition: Acquisition, gains: np.ndarray, unused: np.ndarray) -> SliceFindings:
    """Judge each slice by its own other volumes, after taking out logarithmic ``gains`` and ``unused`` volumes."""

    def witness(index: int, groups: list[np.ndarray]) -> np.ndarray:
        runs = [group[gains[group] == gain] for group in groups for gain in np.unique(gains)]
        return means.witness(index, [run for run in runs if len(run) > 1]) - gains

    values = means.values - gains
    model = LevelModel(acquisition, _NOTICEABLE)
    excess, outliers = np.full(values.shape, np.nan), np.zeros(values.shape, bool)
    for index in np.flatnonzero(np.isfinite(values[:, ~unused]).any(axis=1)).tolist():
        levels = model.explain(np.where(unused, np.nan, values[index]), partial(witness, index))
        excess[index], outliers[index] = levels.excess, levels.outliers & means.judged[index]
    excess[np.isnan(values) | unused] = np.nan
    damaged = _far_slabs(excess, outliers, means) | _far_slabs(-excess, outliers, means)
    if len(unweighted := np.flatnonzero(~acquisition.weighted & ~unused)) <= 2:
        along = _against_neighbours(values[:, unweighted], values[:, acquisition.weighted & ~unused], means)
        # One b=0 has no other to be compared with, and two cannot say which of them is wrong.
        far = np.abs(along) > max(_FAR_AT_B0, _ROUGHNESS * np.quantile(np.abs(along[means.judged]), 0.75))
        for index in np.flatnonzero(far.any(axis=1)).tolist():
            in_tissue = _in_parenchyma(means, index, unweighted, acquisition.weighted & ~unused)
            far[index] &= in_tissue * along[index] > _BORNE_OUT * along[index] ** 2
        # Where many slices in a row are dark, those round a slice are no yardstick.
        overall = _against_all(means, unweighted, acquisition.weighted & ~unused)
        dark = overall < -max(_FAR_AT_B0, _ROUGHNESS * np.median(np.abs(overall[means.judged])))
        along, far = np.where(dark & ~far, overall, along), far | dark
        shown = np.ix_(far.any(axis=1), unweighted)
        damaged[shown], excess[shown] = far[far.any(axis=1)], along[far.any(axis=1)]
    return SliceFindings(means, excess, damaged)


def _far_slabs(excess: np.ndarray, outliers: np.ndarray, means: SliceMeans) -> np.ndarray:
    """Return the runs of adjacent slices that are too bright, since resampling spreads one slice over several."""
    labels, count = ndimage.label(excess > _NOTICEABLE, [[0, 1, 0]] * 3)
    areas, sure = means.areas[:, None], np.where(outliers & (labels > 0), excess, 0)
    far = np.bincount(labels.ravel(), (sure * np.sqrt(np.minimum(areas / _FULL_AREA, 1)) > _FAR).ravel(), count + 1)
    total = np.bincount(labels.ravel(), (sure * areas).ravel(), count + 1)
    return ((far > 0) | (total > _FAR_IN_ALL))[labels]


def _b0_reach(means: SliceMeans) -> int:
    return max(round(_B0_REACH / means.thickness), 3)


def _in_parenchyma(means: SliceMeans, index: int, unweighted: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """Return a slice's departure at b=0 away from fluid. Damage shows there too; a ventricle or a fissure does not."""
    near = np.flatnonzero(means.judged & (np.abs(np.arange(len(means.areas)) - index) <= _b0_reach(means)))
    levels = np.array([means.parenchyma(each, unweighted, weighted) for each in near.tolist()])
    return levels[near == index][0] - np.median(levels, axis=0)


def _against_all(means: SliceMeans, unweighted: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """Return how far each slice's decay from each b=0 departs from that of all slices. Away from fluid it is even."""
    step = len(means.rows) // _DECAY_SAMPLE + 1
    some, judged = replace(means, rows=means.rows[::step], index=means.index[::step]), np.flatnonzero(means.judged)
    departures = np.zeros((len(means.areas), len(unweighted)))
    if weighted.any() and np.isin(judged, some.index).all():
        levels = np.array([some.parenchyma(index, unweighted, weighted) for index in judged.tolist()])
        departures[judged] = levels - np.median(levels, axis=0)
    return departures


def _against_neighbours(unweighted: np.ndarray, weighted: np.ndarray, means: SliceMeans) -> np.ndarray:
    """Return how far each slice of b=0 departs from the slices round it while the weighted volumes do not."""
    along = np.zeros(unweighted.shape)
    usable = means.judged & np.isfinite(unweighted).all(axis=1) & np.isfinite(weighted).any(axis=1)
    width = 2 * _b0_reach(means) + 1
    if np.count_nonzero(usable) >= width:
        profiles = np.column_stack([np.nanmedian(weighted[usable], axis=1), unweighted[usable]])
        departures = profiles - ndimage.median_filter(profiles, (width, 1), mode="mirror")
        along[usable] = departures[:, 1:] * (np.abs(departures[:, :1]) < _NOTICEABLE)
    return along
