"""Predicting some of a voxel's values from its other volumes and its neighbours."""

from collections.abc import Iterator, Mapping

import numpy as np

from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.damage.covariance import log_covariance

# For some volumes, the ascending rows of the voxels whose values there are not to be trusted.
Gaps = Mapping[int, np.ndarray]

_LIFT = 0.3  # Of a voxel's mean weighted signal. Added before the logarithm, which would magnify noise near zero.
_NOISES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_SAMPLE = 4000  # voxels
_ANISOTROPIC_SHARE = 0.25
_FEWEST_VOXELS = 30
_CHUNK = 8192  # voxels
_FACES = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])


def gap_patterns(gaps: Gaps, n_volumes: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows of voxels that lack the same volumes, and which those are as (n_volumes,) bool."""
    rows = gap_rows(gaps)
    packed = np.zeros((len(rows), (n_volumes + 7) // 8), np.uint8)
    for volume, own in gaps.items():
        packed[np.searchsorted(rows, own), volume // 8] |= np.uint8(128 >> volume % 8)
    _, first, kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    groups = np.split(rows[np.argsort(kinds, kind="stable")], np.cumsum(np.bincount(kinds))[:-1])
    for index, group in zip(first, groups, strict=False):
        yield group, np.unpackbits(packed[index], count=n_volumes).astype(bool)


def gap_rows(gaps: Gaps) -> np.ndarray:
    """Return the ascending rows of the voxels that have any gap."""
    return np.unique(np.concatenate([np.empty(0, int), *gaps.values()]))


class Predictor:
    """Kriging across volumes, and then across voxels, with weights that suit the scan's own noise."""

    def __init__(self, scan: MaskedScan, gaps: Gaps) -> None:
        self._scan, self._gaps = scan, gaps
        self._whole = np.ones(len(scan), bool)
        self._whole[gap_rows(gaps)] = False
        sample = np.flatnonzero(self._whole) if self._whole.sum() >= _FEWEST_VOXELS else np.arange(len(scan))
        sample = sample[:: len(sample) // _SAMPLE + 1]
        self._sample = sample[scan.s0[sample] >= np.median(scan.s0[sample]) / 2]
        values = self._logarithms(self._sample)[0]
        contrast = sum(values[:, shell].var(axis=1) * len(shell) for shell in scan.acquisition.shells)
        self._precision = self._best_precision(values[contrast >= np.quantile(contrast, 1 - _ANISOTROPIC_SHARE)])
        # What isotropic tissue has in common, such as a volume that is a little brighter than the rest.
        self._usual = np.median(values[contrast <= np.median(contrast)], axis=0) * self._whole[self._sample].all()

    def _logarithms(self, rows: np.ndarray, missing: np.ndarray | bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithm of the lifted signal in units of the lift, and each voxel's (n, 1) lift."""
        signal = self._scan.signal[rows].astype(float)
        known = self._scan.acquisition.weighted & np.logical_not(missing)
        lift = _LIFT * signal[:, known].sum(axis=1, keepdims=True) / max(known.sum(), 1)
        lift = np.maximum(lift, 1e-4 * signal.max(axis=1, keepdims=True))
        return np.log1p(signal / lift), lift

    def _best_precision(self, values: np.ndarray) -> np.ndarray:
        """Choose the noise with which left-out values are best predicted where it matters: in anisotropic voxels."""
        acquisition = self._scan.acquisition
        precisions = [np.linalg.inv(log_covariance(acquisition, noise)) for noise in _NOISES]
        return min(precisions, key=lambda each: np.abs(values @ each / np.diag(each))[:, acquisition.weighted].mean())

    def from_volumes(self, rows: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Return the (n_rows, n_missing) signal that the voxels' other volumes predict."""
        weights = -np.linalg.solve(
            self._precision[np.ix_(missing, missing)], self._precision[np.ix_(missing, ~missing)]
        )
        predicted = np.empty((len(rows), np.count_nonzero(missing)), np.float32)
        for start in range(0, len(rows), _CHUNK):
            values, lift = self._logarithms(rows[start : start + _CHUNK], missing)
            known = values[:, ~missing]
            guess = (known - self._usual[~missing]) @ weights.T + self._usual[missing]
            bounded = np.clip(guess, 0, known.max(axis=1, keepdims=True) + 1)
            predicted[start : start + _CHUNK] = np.expm1(bounded) * lift
        return predicted

    def fill(self) -> None:
        """Overwrite the gaps in the scan's signal."""
        signal = self._scan.signal
        for rows, missing in gap_patterns(self._gaps, signal.shape[1]):
            signal[np.ix_(rows, missing)] = self.from_volumes(rows, missing)
        likeness = self._likeness()
        for volume, rows in self._gaps.items():
            for start in range(0, len(rows), _CHUNK):
                own = rows[start : start + _CHUNK]
                beside = self._scan.rows_beside(own, _FACES)
                sound = (beside >= 0) & ~np.isin(beside, rows)
                surprises = np.zeros(beside.shape)
                surprises[sound] = self._surprise(beside[sound], [volume])[:, 0]
                change = surprises @ likeness / np.maximum(sound @ likeness, 1)
                values, lift = self._logarithms(own)
                signal[own, volume] = np.expm1(np.maximum(values[:, volume] + change, 0)) * lift[:, 0]

    def _surprise(self, rows: np.ndarray, volumes: list[int] | np.ndarray) -> np.ndarray:
        """Return by how much some voxels' logarithms exceed what their other volumes predict."""
        values = self._logarithms(rows)[0] - self._usual
        return values @ self._precision[:, volumes] / np.diag(self._precision)[volumes]

    def _likeness(self) -> np.ndarray:
        """Return the share of its surprise that a voxel has in common with the one at each face."""
        weighted = np.flatnonzero(self._scan.acquisition.weighted)
        own, likeness = self._surprise(self._sample, weighted), np.zeros(len(_FACES))
        for face, beside in enumerate(self._scan.rows_beside(self._sample, _FACES).T):
            if np.count_nonzero(usable := (beside >= 0) & self._whole[beside]) >= _FEWEST_VOXELS:
                other = self._surprise(beside[usable], weighted)
                likeness[face] = np.sum(own[usable] * other) / max(np.sum(other**2), np.finfo(float).tiny)
        return np.clip(likeness, 0, 1)
