"""How white matter, grey matter and fluid differ in a scan.

Anisotropy and diffusivity pick out the voxels of each. Neither depends on the coil's shading.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.model.fibres.response import FLUID_BRIGHTNESS, GREY_BRIGHTNESS, TissueContrast
from bids_sparsefod.preparation.calibration.shading import Shading, fit_shading

_WHITE_ANISOTROPY, _GREY_ANISOTROPY = 0.45, 0.3  # of a single bundle's: the least of one, and the most of the other
_GREY_SHARE = 0.4  # of the tissue, from its least anisotropic up
_TISSUE_DIFFUSIVITY, _FLUID_DIFFUSIVITY = 1.6, 2.0  # of white matter's: the most of one, and the least of the other
_FASTEST_GREY = 1.5e-3  # mm^2/s. A newborn's cortex is slower, and the water of a phantom is faster.
_DIMMEST_GREY = 0.5  # of white matter's b=0 signal. What is isotropic and dimmer is background.
_PURE_FLUID = 80  # percentile of its brightness; the rest is partly tissue
_ONE_SD_BELOW = 16  # percentile. Fluid only adds to a diffusivity, so the lower half shows the tissue's own scatter.
_USUAL_FLUID_BRIGHTNESS = 3.0  # for a mask that holds none
_FEWEST_VOXELS = 30
_LEAST_DIFFUSIVITY = 1e-6  # mm^2/s


class Sample(NamedTuple):
    """Voxels from all over the mask. Signals are positive, free of the noise floor, and in the scan's units."""

    positions: np.ndarray  # (n, 3) world mm; all zero if the voxels are unrelated
    unweighted: np.ndarray  # (n,)
    weighted: np.ndarray  # (n,) mean of the strongest volumes
    bval: float  # mean of the strongest volumes, s/mm^2
    anisotropy: np.ndarray  # (n,) of the tensor, over that of a single bundle
    purest: float  # ``weighted`` over ``unweighted`` in the most coherent bundles

    @property
    def diffusivity(self) -> np.ndarray:
        """(n,) apparent diffusivity in mm^2/s."""
        return np.maximum(np.log(self.unweighted / self.weighted) / self.bval, _LEAST_DIFFUSIVITY)


def calibrate_tissues(sample: Sample, given: TissueContrast | None) -> tuple[np.ndarray, TissueContrast | None]:
    """Return which voxels are white matter, and the contrast: ``given``, or else what the grey matter shows, if any."""
    if not (anisotropic := sample.anisotropy > _WHITE_ANISOTROPY).any():
        return anisotropic, given
    white, grey, fluid = _pick_tissues(sample)
    if given is not None or min(np.count_nonzero(white), np.count_nonzero(grey)) < _FEWEST_VOXELS:
        return white, given
    both = white | grey
    shading, grey_signal = fit_shading(sample.positions[both], sample.weighted[both], grey[both])
    contrast = _measure_contrast(sample, (white, grey, fluid), shading, grey_signal)
    return white, contrast if contrast.grey_brightness >= _DIMMEST_GREY else None


def _pick_tissues(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which voxels are mostly white matter, mostly grey matter, and mostly fluid."""
    diffusivity, white = sample.diffusivity, sample.anisotropy > _WHITE_ANISOTROPY
    usual = np.median(diffusivity[white])
    tissue = diffusivity < _TISSUE_DIFFUSIVITY * usual
    isotropic = sample.anisotropy <= min(np.quantile(sample.anisotropy[tissue], _GREY_SHARE), _GREY_ANISOTROPY)
    return white & tissue, isotropic & tissue & (diffusivity < _FASTEST_GREY), diffusivity > _FLUID_DIFFUSIVITY * usual


def _measure_contrast(
    sample: Sample, tissues: tuple[np.ndarray, ...], shading: Shading, grey_signal: float
) -> TissueContrast:
    (white, grey, fluid), diffusivity = tissues, sample.diffusivity
    lower, usual = np.percentile(diffusivity[white], [_ONE_SD_BELOW, 50])
    of_white, of_grey = (
        np.clip(-np.log(sample.purest) / sample.bval, _LEAST_DIFFUSIVITY, usual),
        np.median(diffusivity[grey]),
    )
    fluid_brightness = _USUAL_FLUID_BRIGHTNESS
    if np.count_nonzero(fluid) >= _FEWEST_VOXELS:
        white_unweighted = shading.at(sample.positions[fluid]) * np.exp(sample.bval * of_white)
        fluid_brightness = np.percentile(sample.unweighted[fluid] / white_unweighted, _PURE_FLUID)
    grey_brightness = grey_signal * np.exp(sample.bval * (of_grey - of_white))
    separation = max(of_grey - usual, 0) / max(usual - lower, _LEAST_DIFFUSIVITY)
    brightness = min(grey_brightness, GREY_BRIGHTNESS[1]), np.clip(fluid_brightness, *FLUID_BRIGHTNESS)
    return TissueContrast(*map(float, (of_white, of_grey, separation, *brightness)))
