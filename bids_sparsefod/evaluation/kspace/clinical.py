"""A clinical scan from magnitude images: single-shot EPI with ramp sampling, parallel imaging and partial Fourier."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.kspace.simulation import NOISE_SCANS, CoilImages, Protocol, complex_noise, noise_level
from bids_sparsefod.model.kspace.encoding import central, to_kspace
from bids_sparsefod.model.kspace.epi import Lobe, fourier_matrix
from bids_sparsefod.model.kspace.samples import MIN_CALIBRATION_LINES, has_phase
from bids_sparsefod.model.scan.acquisition import Acquisition

_RAMP, _FLAT_TOP, _DELAY = 150.0, 300.0, 30.0  # microseconds
_OVERSAMPLING = 2
_LEFT_OUT = 0.25  # of the lines: 6/8 partial Fourier
_REFERENCE_LINES = 24
_NAVIGATORS = (True, False, True)  # whether each is reversed
_GHOST, _GHOST_DRIFT = np.array([0.4, 1.0]), 0.1  # radians, at the centre and more at the edge
_SHOTS, _NOISE_SCAN = 10, 11  # random streams, apart from those of the images


@dataclass(frozen=True, eq=False)
class Shot:
    """The (n_readouts, n_coils, n_samples) readouts of one excitation, as acquired, and three facts about each.

    ``volume`` is None for the reference scan.
    """

    volume: int | None
    readouts: np.ndarray
    lines: np.ndarray
    reverse: np.ndarray
    navigator: np.ndarray


def clinical_lines(n_lines: int, protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """Return the lines of each image, among which is k = 0, and those of the reference scan."""
    step, centre = int(protocol.acceleration), n_lines // 2
    if step != protocol.acceleration:
        raise UsageError(f"--layout clinical needs a whole --acceleration, not {protocol.acceleration:g}.")
    n_reference = protocol.centre_lines or min(_REFERENCE_LINES, n_lines)
    if not MIN_CALIBRATION_LINES <= n_reference <= n_lines:
        raise UsageError(
            f"The reference scan needs from {MIN_CALIBRATION_LINES} lines to all {n_lines} of the images, and would "
            f"have {n_reference}. Change --centre-lines."
        )
    lines = np.arange(n_lines)
    imaged = (lines >= int(_LEFT_OUT * n_lines)) & ((lines - centre) % step == 0)
    reference = np.isin(lines, lines[central(n_reference, n_lines)])
    if not has_phase(imaged[None, None], reference[None], protocol.coils).all():
        raise UsageError(
            f"--coils {protocol.coils} cannot unfold one line in {step} of {n_lines}. Add coils, or lower "
            "--acceleration."
        )
    return lines[imaged], lines[reference]


class ClinicalScan:
    """Encodes (x, y, z, n_volumes) magnitudes, with the readout along x and the phase encoding along y.

    Attributes
    ----------
    step : int
        R, the step between an image's lines.
    first_line : int
        The earliest line of all.
    """

    n_navigators = len(_NAVIGATORS)

    def __init__(self, images: np.ndarray, affine: np.ndarray, acquisition: Acquisition, protocol: Protocol) -> None:
        self.shape, self.affine, self.acquisition = images.shape[:3], affine, acquisition
        self.n_coils, self.step = protocol.coils, int(protocol.acceleration)
        self.n_samples = _OVERSAMPLING * len(images)
        self.lobe = Lobe(_RAMP, _FLAT_TOP, _RAMP, _DELAY, (2 * (_RAMP - _DELAY) + _FLAT_TOP) / self.n_samples)
        self._lines, self._reference_lines = clinical_lines(images.shape[1], protocol)
        self.first_line = int(min(self._lines[0], self._reference_lines[0]))
        self._unweighted, self._seed = images[..., np.argmin(acquisition.bvals)], protocol.seed
        self._coil_images, self._sigma = CoilImages(images, protocol), noise_level(images, acquisition, protocol)
        # With this scale an image has the same SNR as on a Cartesian grid, however much it is oversampled.
        self._along = fourier_matrix(self.lobe.positions(self.n_samples), len(images)).T / np.sqrt(_OVERSAMPLING)

    def shots(self, index: int) -> Iterator[Shot]:
        """Yield one slice's reference scan, which has a flatter contrast, and then its volumes."""
        generator = np.random.default_rng([self._seed, _SHOTS, index])
        if self.step > 1:
            flatter = np.sqrt(np.maximum(self._unweighted[:, :, index], 0) * self._unweighted.max()) / 2
            yield self._shot(None, flatter * self._coil_images.sensitivities, self._reference_lines, generator)
        for volume, images in enumerate(self._coil_images(index)):
            yield self._shot(volume, images, self._lines, generator)

    def noise_scans(self) -> np.ndarray | None:
        """Return (n_scans, n_coils, n_samples) readouts of the noise alone, if there is any."""
        shape, generator = (NOISE_SCANS, self.n_coils, self.n_samples), np.random.default_rng([self._seed, _NOISE_SCAN])
        return complex_noise(shape, self._sigma, generator) if self._sigma else None

    def _shot(self, volume: int | None, images: np.ndarray, lines: np.ndarray, generator: np.random.Generator) -> Shot:
        reverse = np.concatenate([_NAVIGATORS, np.arange(len(lines)) % 2 == 1])
        lines = np.concatenate([np.full(self.n_navigators, self.shape[1] // 2), lines])
        profiles = np.moveaxis(to_kspace(images, axes=(-1,))[..., lines], -1, 0)
        offset, slope = _GHOST + generator.uniform(-_GHOST_DRIFT, _GHOST_DRIFT, 2)
        profiles[reverse] *= np.exp(1j * (offset + slope * np.linspace(-1, 1, self.shape[0])))
        readouts = np.tensordot(profiles, self._along, 1).astype(np.complex64)
        readouts[reverse] = readouts[reverse, :, ::-1]
        if self._sigma:
            readouts += complex_noise(readouts.shape, self._sigma, generator)
        return Shot(volume, readouts, lines, reverse, np.arange(len(lines)) < self.n_navigators)
