"""Reading the samples of one slice on to the Cartesian grid."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.io.kspace.gridding import Gridding
from bids_sparsefod.io.kspace.readouts import naming, open_dataset, read_readouts
from bids_sparsefod.io.kspace.shots import Shots
from bids_sparsefod.model.kspace.encoding import to_image, to_kspace
from bids_sparsefod.model.kspace.epi import ghost_phase
from bids_sparsefod.model.kspace.samples import KSpaceSlice

_BLOCK = 256  # readouts
_READOUT = (-1,)


@dataclass(frozen=True, eq=False)
class SliceReader:
    """Reads one slice's samples. ``records``, ``slices``, ``images`` and ``lines`` have one entry per readout.

    ``counts`` is the (n_slices, n_images, n_lines) number of readouts.
    """

    path: Path
    records: np.ndarray
    slices: np.ndarray
    images: np.ndarray
    lines: np.ndarray
    counts: np.ndarray
    gridding: Gridding
    shots: Shots
    n_coils: int
    conjugate: bool

    def __call__(self, index: int) -> np.ndarray:
        """Return (n_images, n_coils, n_read, n_lines) samples."""
        counts, chosen = self.counts[index], np.flatnonzero(self.slices == index)
        sums = np.zeros((len(counts), self.n_coils, len(self.gridding.sampled), counts.shape[1]), np.complex64)
        with naming(self.path), open_dataset(self.path) as dataset:
            ghosted = np.unique(self.shots.numbers[chosen][self.shots.reverse[chosen]])
            corrections = self._corrections(dataset, ghosted)
            for start in range(0, len(chosen), _BLOCK):
                block = chosen[start : start + _BLOCK]
                reverse = self.shots.reverse[block]
                readouts = self._read(dataset, self.records[block], reverse)
                if reverse.any():
                    factors = corrections[np.searchsorted(ghosted, self.shots.numbers[block][reverse]), None]
                    profiles = to_image(readouts[reverse], _READOUT) * factors
                    readouts[reverse] = to_kspace(profiles, _READOUT) * self.gridding.sampled
                for image, line, samples in zip(self.images[block], self.lines[block], readouts, strict=True):
                    sums[image, :, :, line] += samples
        sums /= np.maximum(counts, 1)[:, None, None, :]
        return sums

    def read_slice(self, index: int) -> KSpaceSlice:
        """Return the samples together with where they lie."""
        return KSpaceSlice(self(index), self.counts[index], self.gridding.sampled)

    def _read(self, dataset: Any, records: np.ndarray, reverse: np.ndarray) -> np.ndarray:
        readouts = read_readouts(dataset, records, conjugate=self.conjugate)
        return self.gridding.arrange(np.stack(list(readouts)), reverse)

    def _corrections(self, dataset: Any, shots: np.ndarray) -> np.ndarray:
        """The (n_shots, n_read) factors that bring the profiles of reversed lines into phase with the others."""
        if not len(shots):
            return np.empty(0)
        wanted = np.isin(self.shots.navigator_numbers, shots)
        numbers, reverse = self.shots.navigator_numbers[wanted], self.shots.navigator_reverse[wanted]
        profiles = to_image(self._read(dataset, self.shots.navigators[wanted], reverse), _READOUT)
        phases = [
            ghost_phase(profiles[(numbers == shot) & ~reverse], profiles[(numbers == shot) & reverse]) for shot in shots
        ]
        return np.exp(-1j * np.array(phases)).astype(np.complex64)
