"""The points of the head at which a shell's volumes are compared, and their values there."""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.model.scan.sampling import off_grid, some_of
from bids_sparsefod.preparation.geometry.interpolation import indices_of
from bids_sparsefod.preparation.geometry.registration.pyramid import Level
from bids_sparsefod.preparation.geometry.registration.shell import Shell
from bids_sparsefod.preparation.geometry.registration.tissue import grown, tissue_of
from bids_sparsefod.preparation.geometry.rigid import (
    second_moments,
)
from bids_sparsefod.solvers.kernels.compute import Compute

_CANDIDATES = 3  # for each point, at most
_FEWEST_POINTS = 100
_FEWEST_KNOWN = 0.2  # of the points
_BAD_FIT = 1.5  # times the median
_BY_SLICES = 0.7  # What gains leave of a misfit that is due to dim slices, at most.
_GLANCE = 8  # every so many points
_CHUNK = 100_000  # values


@dataclass(frozen=True, eq=False)
class Edges:
    """The (n, 3) points at which volumes are compared, and the mean image's (n,) values and (n, 3) gradient there."""

    level: Level
    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    moments: np.ndarray

    @classmethod
    def of(cls, level: Level, mean: np.ndarray, count: int) -> "Edges | None":
        """Choose the steepest points of the head, off the grid: on it, interpolation would favour whole voxels."""
        indices = indices_of(grown(tissue_of(mean), 1) & ~level.blank)
        indices = indices[some_of(indices, _CANDIDATES * count)]
        points = level.positions(off_grid(indices))
        slopes = level.slopes(mean, points)
        steepness = np.einsum("pi,pi->p", slopes, slopes)
        usable = np.flatnonzero(steepness > 0)
        if len(usable) < _FEWEST_POINTS:
            return None
        steep = usable[steepness[usable] >= np.median(steepness[usable])]
        chosen = steep[some_of(indices[steep], count)]
        points = points[chosen]
        return cls(level, points, level.sample(mean, np.eye(4), points), slopes[chosen], second_moments(points))

    def sample(self, shell: Shell, compute: Compute) -> np.ndarray:
        """Return the (n_volumes, n_points) values, each volume scaled to the mean image; NaN where unknown."""
        transforms, signal = shell.transforms, np.empty((len(shell.volumes), len(self.points)), np.float32)

        def fill(start: int, stop: int) -> None:
            rows = signal[start:stop]
            for row, volume, transform in zip(rows, shell.volumes[start:stop], transforms[start:stop], strict=True):
                row[:] = self.level.sample(self.level.images[volume], transform, self.points)
            found, expected = np.fmax(rows, 0).sum(axis=1), (rows == rows) @ self.values
            rows *= (expected / np.where(found > 0, found, np.nan))[:, None]

        compute.map_chunks(fill, len(signal), chunk=max(_CHUNK // len(self.points), 1))
        return signal

    def undim(self, signal: np.ndarray, shell: Shell) -> None:
        """Give each slice its own gain, in place, in the volumes that fit badly: many of theirs may be dim."""
        misfits = np.nan_to_num(np.abs(signal[:, ::_GLANCE] - self.values[::_GLANCE])).mean(axis=1)
        for volume in np.flatnonzero(misfits > _BAD_FIT * np.median(misfits)):
            known = np.flatnonzero(signal[volume] > 0)
            found, expected = signal[volume, known], self.values[known]
            matrix = (self.level.to_indices @ shell.transforms[volume])[:3]
            trials = []
            for planes in np.rint(self.points[known] @ matrix[:, :3].T + matrix[:, 3]).astype(int).T:
                trials.append(found * np.bincount(planes, expected)[planes] / np.bincount(planes, found)[planes])
            best = min(trials, key=lambda trial: np.square(trial - expected).sum())
            if np.square(best - expected).sum() < _BY_SLICES * np.square(found - expected).sum():
                signal[volume, known] = best


def likeness(signal: np.ndarray) -> np.ndarray:
    """Return each volume's correlation with the mean; zero if it shows too little of the head."""
    known = ~np.isnan(signal)
    mean = np.fmax(signal, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    correlations = np.zeros(len(signal))
    for volume, (row, seen) in enumerate(zip(signal, known, strict=True)):
        if seen.mean() > _FEWEST_KNOWN and row[seen].std() > 0:
            correlations[volume] = np.corrcoef(row[seen], mean[seen])[0, 1]
    return correlations
