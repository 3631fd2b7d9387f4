"""k-space from magnitude images: a smooth phase per image, coils, noise and random undersampling."""

import math
from dataclasses import dataclass

import numpy as np

from bids_sparsefod.errors import UsageError
from bids_sparsefod.model.kspace.encoding import central, to_kspace
from bids_sparsefod.model.kspace.samples import MIN_CENTRE_LINES, KSpace, Sampling
from bids_sparsefod.model.scan.acquisition import Acquisition

MAX_COILS = 128
_CENTRE_FRACTION = 0.1
_USUAL_CENTRE_LINES = 9
_DENSITY_POWER = 2
_PHASE_TERM = np.pi / 2  # radians: the most that one term of the quadratic phase reaches at the edge
_COIL_RADIUS = 1.5  # in half fields of view
NOISE_SCANS = 16
_PATTERN, _PHASE, _NOISE, _NOISE_SCAN = range(4)  # independent random streams


@dataclass(frozen=True)
class Protocol:
    """How k-space is acquired. The phases and the noise depend on the seed, but not on the undersampling.

    Attributes
    ----------
    acceleration : float
        R: each weighted image keeps one line in R. The b=0 images keep all, unless ``undersample_b0``.
    centre_lines : int, optional
        How many central lines are always kept. By default a tenth of all, and at least nine where R allows.
    snr : float, optional
        The typical b=0 intensity over the noise in a sample's real part. None adds no noise.
    layout : {"random", "clinical"}
        Random Cartesian lines, or the echo-planar scan of :mod:`~bids_sparsefod.evaluation.kspace.clinical`, whose
        ``centre_lines`` are those of its reference scan.
    """

    acceleration: float = 1.0
    coils: int = 1
    centre_lines: int | None = None
    snr: float | None = None
    seed: int = 0
    undersample_b0: bool = False
    layout: str = "random"

    def __post_init__(self) -> None:
        if not 1 <= self.acceleration < math.inf:
            raise UsageError(f"--acceleration must be 1 (every line) or more, not {self.acceleration:g}.")
        if not 1 <= self.coils <= MAX_COILS:
            raise UsageError(f"--coils must be from 1 to {MAX_COILS}, not {self.coils}.")
        if self.centre_lines is not None and self.centre_lines < MIN_CENTRE_LINES:
            raise UsageError(f"--centre-lines must be {MIN_CENTRE_LINES} or more, not {self.centre_lines}.")
        if self.snr is not None and not self.snr > 0:
            raise UsageError(f"--snr must be above zero, not {self.snr:g}.")
        if self.seed < 0:
            raise UsageError(f"--seed must be zero or more, not {self.seed}.")

    def line_counts(self, n_lines: int) -> tuple[int, int]:
        """Return how many of ``n_lines`` are kept, and how many of those are the central ones."""
        n_kept = round(n_lines / self.acceleration)
        usual = max(round(_CENTRE_FRACTION * n_lines) | 1, _USUAL_CENTRE_LINES)
        n_centre = self.centre_lines or max(min(usual, 2 * n_kept // 3), MIN_CENTRE_LINES)
        if n_centre > n_kept:
            raise UsageError(
                f"--acceleration {self.acceleration:g} keeps {n_kept} of {n_lines} lines, fewer than the {n_centre} "
                "central ones. Lower --acceleration or --centre-lines."
            )
        return n_kept, n_centre


class CoilImages:
    """What the coils see of (x, y, z, n_volumes) magnitudes, once each image of each slice has a smooth phase."""

    def __init__(self, images: np.ndarray, protocol: Protocol) -> None:
        self._images, self._seed = images, protocol.seed
        self._x, self._y = np.meshgrid(*(np.linspace(-1, 1, size) for size in images.shape[:2]), indexing="ij")
        self.sensitivities = _ring_of_coils(self._x, self._y, protocol.coils)

    def __call__(self, index: int) -> np.ndarray:
        """Return one slice's (n_volumes, n_coils, x, y) complex64 images."""
        generator = np.random.default_rng([self._seed, _PHASE, index])
        phases = _smooth_phases(self._x, self._y, self._images.shape[3], generator)
        modulated = (np.moveaxis(self._images[:, :, index], -1, 0) * phases).astype(np.complex64)
        return modulated[:, None] * self.sensitivities


def noise_level(images: np.ndarray, acquisition: Acquisition, protocol: Protocol) -> float:
    """Return the noise in a sample's real part."""
    return 0.0 if protocol.snr is None else _typical(images[..., ~acquisition.weighted]) / protocol.snr


def simulate_kspace(images: np.ndarray, affine: np.ndarray, acquisition: Acquisition, protocol: Protocol) -> KSpace:
    """Encode (x, y, z, n_volumes) magnitudes, with the readout along x and the phase encoding along y."""
    n_read, n_lines, n_slices, n_images = images.shape
    lines = np.ones((n_images, n_lines), np.uint16)
    generator = np.random.default_rng([protocol.seed, _PATTERN])
    for image in np.flatnonzero(acquisition.weighted | protocol.undersample_b0):
        lines[image] = _draw_lines(n_lines, protocol, generator)
    sigma, coil_images = noise_level(images, acquisition, protocol), CoilImages(images, protocol)

    def read_samples(index: int) -> np.ndarray:
        samples = to_kspace(coil_images(index))
        if sigma:
            samples += complex_noise(samples.shape, sigma, np.random.default_rng([protocol.seed, _NOISE, index]))
        return samples * (lines > 0)[:, None, None, :]

    sampling = Sampling(np.broadcast_to(lines, (n_slices, *lines.shape)), np.ones(n_read, bool), acquisition)
    covariance = 2 * sigma**2 * np.eye(protocol.coils, dtype=complex) if sigma else None
    return KSpace(sampling, read_samples, protocol.coils, (n_read, n_lines, n_slices), affine, covariance)


def simulate_noise_scans(kspace: KSpace, protocol: Protocol) -> np.ndarray | None:
    """Return (n_scans, n_coils, n_read) readouts of a simulated scan's noise alone, if it has any."""
    if kspace.noise_covariance is None:
        return None
    sigma = math.sqrt(kspace.noise_covariance[0, 0].real / 2)
    generator = np.random.default_rng([protocol.seed, _NOISE_SCAN])
    return complex_noise((NOISE_SCANS, kspace.n_coils, kspace.shape[0]), sigma, generator)


def complex_noise(shape: tuple[int, ...], sigma: float, generator: np.random.Generator) -> np.ndarray:
    """Return complex64 Gaussian noise with the standard deviation ``sigma`` in each part."""
    return sigma * generator.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _typical(images: np.ndarray) -> float:
    """The median intensity of the object, taken to be whatever is brighter than the mean."""
    return float(np.median(images[images >= min(images.mean(), images.max())])) if images.size else 0.0


def _draw_lines(n_lines: int, protocol: Protocol, generator: np.random.Generator) -> np.ndarray:
    """Keep the centre, and draw other lines with a chance that falls with their distance from it."""
    n_kept, n_centre = protocol.line_counts(n_lines)
    kept = np.zeros(n_lines, bool)
    kept[central(n_centre, n_lines)] = True
    if n_kept > n_centre:
        chance = (1 - np.abs(np.arange(n_lines) - n_lines // 2) / (n_lines // 2 + 1)) ** _DENSITY_POWER * ~kept
        kept[generator.choice(n_lines, n_kept - n_centre, replace=False, p=chance / chance.sum())] = True
    return kept


def _smooth_phases(x: np.ndarray, y: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    terms = np.stack([np.full_like(x, 2), x, y, x * y, x**2, y**2])
    return np.exp(1j * np.tensordot(generator.uniform(-_PHASE_TERM, _PHASE_TERM, (count, len(terms))), terms, 1))


def _ring_of_coils(x: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """The fields of straight wires round the object, scaled to a unit sum of squares."""
    if count == 1:
        return np.ones((1, *x.shape), np.complex64)
    wires = _COIL_RADIUS * np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)
    fields = 1 / (x + 1j * y - wires[:, None, None])
    return (fields / np.linalg.norm(fields, axis=0)).astype(np.complex64)
