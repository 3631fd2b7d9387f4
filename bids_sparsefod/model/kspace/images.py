"""What a slice's tensors are fitted against: its S0, its coils and the phase of each image."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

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
from bids_sparsefod.solvers.lbfgs import descend

_REFINEMENTS = 12
_ROUGH_ITERATIONS = 3
_WIDENINGS = (1, 2, 4)  # of the window over the centre
_ROUGH_PHASE = 4.0  # tolerances
_S0_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class PreparedSlice:
    """A slice that is ready for a fit.

    Attributes
    ----------
    s0 : (n_read, n_lines) float32 array
    encoding : Encoding
        Of the diffusion-weighted images.
    zero_filled : (n_weighted, n_read, n_lines) float32 array
        Their magnitudes, with zeros for the missing samples.
    rough_phase : bool
        Whether the phases varied far too quickly for the centre of k-space to follow.
    """

    s0: np.ndarray
    encoding: Encoding
    zero_filled: np.ndarray
    rough_phase: bool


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
        residuals.append(np.sqrt(encoding.misfit(images)[0] / (2 * len(sensitivities) * kspace.sampled.sum())))
        if residuals[-1] <= tolerance:
            break
    return PreparedSlice(s0, encoding, zero_filled, bool(residuals and residuals[0] > _ROUGH_PHASE * tolerance))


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


def _zero_filled(kspace: KSpaceSlice, sensitivities: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.abs(combine_coils(to_image(kspace.samples), sensitivities)))


def _encoding(kspace: KSpaceSlice, sensitivities: np.ndarray, phases: np.ndarray) -> Encoding:
    return Encoding(kspace, sensitivities * phases[:, None])
