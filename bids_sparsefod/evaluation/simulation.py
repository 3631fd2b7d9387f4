"""The scan of a phantom, made a volume at a time so that memory does not grow with the scheme."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.phantom import WHITE_S0, Bundle, Phantom
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan, unmask

_DEGREE = 60  # of the Legendre series, which is then exact to rounding up to b = 20,000 s/mm^2
_QUADRATURE_NODES = 96
_WATSON_REACH = 6.0  # dispersions, beyond which there are no fibres to speak of
_TABLE_STEPS = 2048
_TISSUE_NOISE, _AIR_NOISE = 1, 2  # Random streams of their own, so the air does not change the tissue's noise.


def simulate_scan(phantom: Phantom, acquisition: Acquisition, *, snr: float | None = 20.0, seed: int = 0) -> MaskedScan:
    """Return the signal inside the phantom's mask, with Rician noise.

    ``snr`` is white matter's b=0 signal over the noise's standard deviation; None means no noise.
    """
    signal = np.empty((len(phantom.s0), len(acquisition)), np.float32)
    for volume, values in enumerate(_tissue_volumes(phantom, acquisition, noise_level(snr), seed)):
        signal[:, volume] = values
    return MaskedScan(signal, phantom.mask, phantom.affine, acquisition)


def simulate_volumes(
    phantom: Phantom, acquisition: Acquisition, *, snr: float | None = 20.0, seed: int = 0
) -> Iterator[np.ndarray]:
    """Yield the (x, y, z) float32 volumes that hold :func:`simulate_scan`'s values, with noise in the air too."""
    sigma, air = noise_level(snr), ~phantom.mask
    rng = np.random.default_rng([seed, _AIR_NOISE])
    for values in _tissue_volumes(phantom, acquisition, sigma, seed):
        volume = unmask(values, phantom.mask)
        volume[air] = rng.rayleigh(sigma, air.size - len(values))
        yield volume


def noise_level(snr: float | None) -> float:
    """Return the noise's standard deviation in a phantom's intensity units."""
    if snr is not None and not snr > 0:
        raise UsageError(f"The SNR is {snr:g}. Give a positive number, or inf for no noise.")
    return 0.0 if snr is None else WHITE_S0 / snr


def _tissue_volumes(phantom: Phantom, acquisition: Acquisition, sigma: float, seed: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng([seed, _TISSUE_NOISE])
    isotropic = phantom.response.isotropic_signal(acquisition)
    tables = [_attenuation_table(bundle, acquisition.bvals) for bundle in phantom.bundles]
    for volume, direction in enumerate(acquisition.directions):
        attenuation = phantom.fractions[:, 1:] @ isotropic[volume]
        for bundle, table in zip(phantom.bundles, tables, strict=True):
            attenuation[bundle.rows] += bundle.fractions * _look_up(table[volume], np.abs(bundle.axes @ direction))
        real, imaginary = sigma * rng.standard_normal((2, len(attenuation)), np.float32)
        yield np.sqrt((phantom.s0 * attenuation + real) ** 2 + imaginary**2).astype(np.float32)


def _look_up(table: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """Interpolate linearly; unlike ``np.interp``, this needs no search."""
    position = cosines * _TABLE_STEPS
    below = np.minimum(position.astype(np.intp), _TABLE_STEPS - 1)
    return table[below] + (position - below) * np.diff(table)[below]


def _attenuation_table(bundle: Bundle, bvals: np.ndarray) -> np.ndarray:
    """Return S / S0 for each b-value at evenly spaced cosines from 0 to 1 between gradient and bundle.

    Dispersion is a convolution on the sphere, which is a product of Legendre coefficients.
    """
    cosines, weights = _quadrature()
    coherent = np.exp(-np.outer(bvals, bundle.radial + (bundle.axial - bundle.radial) * cosines**2))
    series = (coherent * weights) @ legendre.legvander(cosines, _DEGREE) * (np.arange(_DEGREE + 1) + 0.5)
    return (
        series * _watson_moments(bundle.dispersion) @ legendre.legvander(np.linspace(0, 1, _TABLE_STEPS + 1), _DEGREE).T
    )


def _watson_moments(dispersion: float) -> np.ndarray:
    """Return the mean of each Legendre polynomial over the fibres of one end of a bundle."""
    if dispersion == 0:
        return np.ones(_DEGREE + 1)
    nodes, weights = _quadrature()
    spread = np.radians(dispersion)
    angles = (nodes + 1) / 2 * min(np.pi / 2, _WATSON_REACH * spread)
    density = weights * np.sin(angles) * np.exp(-((np.sin(angles) / np.sin(spread)) ** 2))
    return density @ legendre.legvander(np.cos(angles), _DEGREE) / density.sum()


@functools.cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    return legendre.leggauss(_QUADRATURE_NODES)
