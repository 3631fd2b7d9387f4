"""What a slice's tensors are fitted against: its S0, its coils and the phase of each image."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from bids_sparsefod.model.kspace.coils import calibrate_coils
from bids_sparsefod.model.kspace.encoding import Encoding, to_image
from bids_sparsefod.model.kspace.modulation import (
    centre_windows,
    combine_coils,
    estimate_phases,
    estimate_sensitivities,
    refine_phases,
    refine_sensitivities,
)
from bids_sparsefod.model.kspace.objective import Penalty, image_cost
from bids_sparsefod.model.kspace.samples import KSpaceSlice
from bids_sparsefod.model.kspace.unfolding import unfold_images
from bids_sparsefod.solvers.lbfgs import descend

_REFINEMENTS = 12
_ROUGH_ITERATIONS = 3
_WIDENINGS = (1, 2, 4)  # of the window over the centre
_ROUGH_PHASE = 4.0  # tolerances
_S0_ITERATIONS = 100
_UNFOLDED_S0_ITERATIONS = 30
_DAMPING_RANGE = (1e-4, 0.1)


@dataclass(frozen=True, eq=False)
class PreparedSlice:
    """A slice that is ready for a fit.

    Attributes
    ----------
    s0 : (n_read, n_lines) float32 array
    encoding : Encoding
        Of the diffusion-weighted images.
    zero_filled : (n_weighted, n_read, n_lines) float32 array
        Their magnitudes, with zeros for the missing samples, or unfolded by the coils if some lack the centre.
    rough_phase : bool
        Whether the phases varied far too quickly for the centre of k-space to follow.
    unfolded_noise : float, optional
        The variance of the noise in ``zero_filled``, if those were unfolded.
    """

    s0: np.ndarray
    encoding: Encoding
    zero_filled: np.ndarray
    rough_phase: bool
    unfolded_noise: float | None = None


def prepare_slice(kspace: KSpaceSlice, weighted: np.ndarray, penalty: Penalty, tolerance: float) -> PreparedSlice:
    """Reconstruct S0 and find the coils and phases. ``penalty`` fills in for missing samples while that is done.

    Phases get finer detail than the centre of k-space holds only while real images leave a residual above
    ``tolerance``, a root mean square over the samples' real and imaginary parts.
    """
    s0, sensitivities = _reconstruct_s0(kspace.select(~weighted), penalty)
    kspace = kspace.select(weighted)
    phases = estimate_phases(kspace, sensitivities)
    images = zero_filled = _zero_filled(kspace, sensitivities)
    encoding, residuals = _encoding(kspace, sensitivities, phases), []
    for widening in () if kspace.complete else _WIDENINGS:
        windows = centre_windows(kspace, widening)
        for _ in range(_REFINEMENTS):
            images = reconstruct_images(encoding, images, penalty, _ROUGH_ITERATIONS)
            phases = refine_phases(kspace, sensitivities, phases, images, windows)
            encoding = _encoding(kspace, sensitivities, phases)
        residuals.append(_residual(kspace, encoding, images))
        if residuals[-1] <= tolerance:
            break
    return PreparedSlice(s0, encoding, zero_filled, bool(residuals and residuals[0] > _ROUGH_PHASE * tolerance))


def prepare_folded_slice(
    kspace: KSpaceSlice, weighted: np.ndarray, penalty: Penalty, tolerance: float, sigma: float
) -> PreparedSlice:
    """As :func:`prepare_slice`, for images with no centre of their own. ``sigma`` is the noise over the signal."""
    sensitivities = calibrate_coils(kspace.calibration(weighted), sigma)
    unweighted, kspace = kspace.select(~weighted), kspace.select(weighted)
    # Damping follows the noise over the signal, and b=0 is the brighter.
    attenuation = _power(kspace) / (_power(unweighted) or 1)
    first = unfold_images(unweighted, sensitivities, _damping(sigma**2 * attenuation), sigma)
    start = first.images.mean(axis=0, keepdims=True)
    s0 = reconstruct_images(_encoding(unweighted, sensitivities, first.phases), start, penalty, _UNFOLDED_S0_ITERATIONS)
    unfolded = unfold_images(kspace, sensitivities, _damping(sigma**2), sigma)
    images, encoding = unfolded.images, _encoding(kspace, sensitivities, unfolded.phases)
    rough = _residual(kspace, encoding, images) > _ROUGH_PHASE * tolerance
    return PreparedSlice(np.maximum(s0[0], 0), encoding, images, rough, float(unfolded.noise.mean()))


def reconstruct_images(encoding: Encoding, start: np.ndarray, penalty: Penalty, iterations: int) -> np.ndarray:
    """Return the real images, shaped like ``start``, that lower the penalised misfit: compressed sensing."""
    images = start
    for point in islice(descend(lambda point: image_cost(encoding, point, penalty)[:2], start), iterations):
        images = point
    return images


def _reconstruct_s0(kspace: KSpaceSlice, penalty: Penalty) -> tuple[np.ndarray, np.ndarray]:
    """Return the one real image that explains all b=0 images, and the coils' sensitivities."""
    sensitivities = estimate_sensitivities(kspace)
    s0 = _zero_filled(kspace, sensitivities).mean(axis=0, keepdims=True)
    phases = estimate_phases(kspace, sensitivities)
    for _ in range(_REFINEMENTS):
        if not kspace.complete:
            s0 = reconstruct_images(_encoding(kspace, sensitivities, phases), s0, penalty, _ROUGH_ITERATIONS)
        sensitivities = refine_sensitivities(kspace, sensitivities, s0 * phases)
        phases = refine_phases(kspace, sensitivities, phases, s0, centre_windows(kspace))
    if kspace.complete:
        return _zero_filled(kspace, sensitivities).mean(axis=0), sensitivities
    s0 = reconstruct_images(_encoding(kspace, sensitivities, phases), s0, penalty, _S0_ITERATIONS)
    return np.maximum(s0[0], 0), sensitivities


def _damping(variance: float) -> float:
    return float(np.clip(2 * variance, *_DAMPING_RANGE))


def _power(kspace: KSpaceSlice) -> float:
    return float(np.linalg.norm(kspace.samples)) ** 2 / len(kspace.samples)


def _residual(kspace: KSpaceSlice, encoding: Encoding, images: np.ndarray) -> float:
    return float(np.sqrt(encoding.misfit(images)[0] / (2 * kspace.samples.shape[1] * kspace.sampled.sum())))


def _zero_filled(kspace: KSpaceSlice, sensitivities: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.abs(combine_coils(to_image(kspace.samples), sensitivities)))


def _encoding(kspace: KSpaceSlice, sensitivities: np.ndarray, phases: np.ndarray) -> Encoding:
    return Encoding(kspace, sensitivities * phases[:, None])
