"""Apparent fibre density: the part of a voxel's weighted signal that comes from fibres, over a full voxel's signal.

Anisotropy gives a lower bound, which misses fibres that cross in many directions. Contrast shows those too, because
white matter keeps more of its b=0 signal than grey matter does. Where contrast shows more fibres, the density moves
towards it, as far as the scan's tissues can be told apart. Both are proportional to the fibres, and neither is capped.

What the fibres leave of the signals is grey-matter-like tissue and fluid. The three fill a voxel whatever it has
lost, so their sum in white matter gives the scale and the coil's shading.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.model.fibres.response import TissueContrast
from bids_sparsefod.model.harmonics import FOD_DEGREE, degree_gains, sh_basis, sh_degrees
from bids_sparsefod.model.rician import rician_mean, signal_from_mean
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.calibration.pooling import Pooling
from bids_sparsefod.preparation.calibration.shading import fit_shading, shading_positions
from bids_sparsefod.solvers.kernels.compute import Compute

_LEAST_SIGNAL = 0.1  # of the noise
_CLEAR_POWER = 100.0  # of the lobes' signal over the noise's variance, from which the data and not the prior size them
_RESIZE_RANGE = (0.5, 2.0)
# Cut off at degree 8, a sharp fibre rings, and needs a mean this much larger than its own to stay positive.
_RINGING = 0.33
_NOISE_ANISOTROPY = (0.075, 3.0)  # the most that isotropic tissue shows: a constant, and a multiple of the mean's error
_MOST_HIDDEN = 6.0  # Contrast adds at most this many times the anisotropy that is more than noise's.
_MOST_ANISOTROPY = 2.5  # over the density; more is noise, in a voxel that has hardly any signal
_LEAST_FILLING = 0.1  # of the weighted signal, so that the sum of the compartments has a logarithm
_PLAUSIBLE_WHITE = (0.55, 1.5)  # Sound brains have 0.75 to 1, and a phantom of pure crossings up to 1.4.


class Rule(NamedTuple):
    """How far contrast counts. ``training/fit_density.py`` gives these values."""

    at_grey: float = 0.13  # the fibres' share of the weighted signal at grey matter's attenuation,
    at_white: float = 1.07  # and at that of the purest white matter
    separation: float = 2.89  # of the tissues, at which contrast counts half


RULE = Rule()


class Signals(NamedTuple):
    """(n_voxels,) arrays. The signals are in the scan's units, and free of the noise floor."""

    unweighted: np.ndarray
    weighted: np.ndarray  # the mean over the sphere in the strongest volumes
    attenuation: np.ndarray  # their ratio, pooled with like neighbours'
    anisotropy: np.ndarray  # the least share of ``weighted`` that the FOD needs, pooled likewise
    noise_anisotropy: np.ndarray  # the most of that share that noise would give
    all_fibre: np.ndarray  # the weighted signal that an FOD of integral one stands for
    bval: float  # mean of the strongest volumes, s/mm^2


class Density(NamedTuple):
    """Float32 arrays, on the scale at which a voxel's compartments sum to about one."""

    compartments: np.ndarray  # (n_voxels, 3): fibres, grey-matter-like tissue and fluid
    lobe_scale: np.ndarray  # (n_voxels,): the factor from an FOD in shares of the b=0 signal to this scale


def measure_signals(
    scan: MaskedScan,
    calibration: Calibration,
    pooling: Pooling,
    harmonics: np.ndarray,
    least_fraction: np.ndarray,
    compute: Compute,
) -> Signals:
    """Reduce a scan, given its (n_voxels, 45) FODs and the (n_voxels,) shares of b=0 that keep those positive."""
    table, noise = scan.acquisition.select(scan.acquisition.strongest), calibration.noise_levels(len(scan))
    gains = degree_gains(calibration.response.bundle, table.bvals)[:, sh_degrees(FOD_DEGREE) // 2]
    to_signal = (4 * np.pi * gains * sh_basis(table.directions, FOD_DEGREE))[:, 1:].T.astype("f4")
    all_fibre = scan.s0 * np.float32(gains[:, 0].mean())

    def compare(start: int, stop: int) -> np.ndarray:
        rows = slice(start, stop)
        lobes = scan.s0[rows, None] * (harmonics[rows, 1:] @ to_signal)
        return _compare_with_lobes(scan.signal[rows][:, scan.acquisition.strongest], lobes, noise[rows], scan.floor)

    weighted, missed, power = np.hstack(compute.map_chunks(compare, len(scan)))
    unweighted = np.maximum(signal_from_mean(scan.s0, scan.floor * noise), _LEAST_SIGNAL * noise)
    highest = harmonics[:, sh_degrees(FOD_DEGREE) == FOD_DEGREE]
    ringing = _RINGING * np.sqrt(np.vecdot(highest, highest) * (4 * np.pi / highest.shape[1]))
    anisotropic = np.maximum(least_fraction - ringing, 0) * all_fibre
    pooled = pooling.average(np.column_stack([unweighted, weighted, anisotropic, missed, power])).T
    # The prior draws a lobe towards the size that the voxel's brightness suggests, which would hide part of a loss.
    resize = np.clip(1 + pooled[3] / (pooled[4] + _CLEAR_POWER), *_RESIZE_RANGE)
    error = noise / pooled[1] / np.sqrt(len(table))
    return Signals(
        unweighted=unweighted,
        weighted=weighted,
        attenuation=pooled[1] / pooled[0],
        anisotropy=resize * pooled[2] / pooled[1],
        noise_anisotropy=_NOISE_ANISOTROPY[0] + _NOISE_ANISOTROPY[1] * error,
        all_fibre=resize * all_fibre,
        bval=float(table.bvals.mean()),
    )


def _compare_with_lobes(measured: np.ndarray, lobes: np.ndarray, noise: np.ndarray, floor: float) -> np.ndarray:
    """Compare (n, m) magnitudes with the anisotropic signal of the FODs.

    Returns (3, n): the mean over the sphere; the residual's product with the lobes' signal; and that signal's power.
    The last two are over the noise's variance, and their ratio is the share by which the lobes are too small.
    """
    uneven = lobes.mean(axis=1)  # A few directions do not average the anisotropy away.
    mean = np.maximum(signal_from_mean(measured.mean(axis=1), floor * noise) - uneven, _LEAST_SIGNAL * noise)
    sigma = noise[:, None]
    residual = (measured - rician_mean(np.maximum(mean[:, None] + lobes, 0), floor * sigma)) / sigma
    centred = (lobes - uneven[:, None]) / sigma
    return np.array([mean, np.vecdot(residual, centred), np.vecdot(centred, centred)])


def fibre_share(signals: Signals, contrast: TissueContrast | None, rule: Rule = RULE) -> np.ndarray:
    """Return the (n_voxels,) share of the weighted signal that comes from fibres."""
    if contrast is None or contrast.grey_diffusivity <= contrast.white_diffusivity:
        return signals.anisotropy
    grey, white = np.exp(signals.bval * np.array([contrast.grey_diffusivity, contrast.white_diffusivity]))
    whiteness = (grey - 1 / signals.attenuation) / (grey - white)
    by_contrast = rule.at_grey + (rule.at_white - rule.at_grey) * whiteness
    trust = (contrast.separation / np.hypot(contrast.separation, rule.separation)) ** 2
    # A cellular tumour has white matter's contrast too, but no anisotropy at all.
    most = _MOST_HIDDEN * (signals.anisotropy - signals.noise_anisotropy)
    return signals.anisotropy + np.maximum(np.minimum(trust * (by_contrast - signals.anisotropy), most), 0)


def estimate_density(
    scan: MaskedScan, calibration: Calibration, signals: Signals, least_fraction: np.ndarray, rule: Rule = RULE
) -> Density:
    """Return the density, given the arguments and the result of :func:`measure_signals`."""
    fibres = fibre_share(signals, calibration.contrast, rule) * signals.weighted
    rest, tissue, brightness = _unmix_rest(signals, fibres, calibration)
    if len(rows := calibration.white_rows):
        # Unclipped, the sum is linear in the signals, so its noise does not bias the scale.
        total = (fibres + tissue / brightness[0] + (rest - tissue) / brightness[1])[rows]
        total = np.maximum(total, _LEAST_FILLING * signals.weighted[rows])
        full = fit_shading(shading_positions(scan, rows), total)[0].at(scan.positions)
    else:  # With no white matter to go by, a density is a share of the usual b=0 signal.
        full = np.full(len(fibres), np.median(signals.all_fibre))
    rest = np.maximum(rest, 0)
    tissue = np.clip(tissue, 0, rest)
    compartments = np.column_stack([fibres, tissue / brightness[0], (rest - tissue) / brightness[1]])
    most = _MOST_ANISOTROPY * fibres / np.maximum(least_fraction, np.finfo("f4").eps)
    return Density(
        (compartments / full[:, None]).astype("f4"), (np.minimum(signals.all_fibre, most) / full).astype("f4")
    )


def white_matter_density(density: Density, calibration: Calibration) -> float | None:
    """Return the median fibre density of the scan's white matter, if it has any."""
    rows = calibration.white_rows
    return round(float(np.median(density.compartments[rows, 0])), 3) if len(rows) else None


def implausible_density(white: float | None) -> tuple[str, ...]:
    """Return a warning if white matter's density is far from one."""
    if white is None or _PLAUSIBLE_WHITE[0] <= white <= _PLAUSIBLE_WHITE[1]:
        return ()
    return (
        f"White matter's fibre density is {white:.2f}, and should be near one. Unless the brain has lost that much, "
        "the response or the b-values do not suit this scan. Check them and the mask before you use the FOD's size.",
    )


def _unmix_rest(signals: Signals, fibres: np.ndarray, calibration: Calibration) -> tuple[np.ndarray, ...]:
    """Return the b=0 signal that the fibres leave, the tissue's part of it, and the brightness of tissue and fluid.

    The signals are (n_voxels,), and multiplied by white matter's attenuation, as ``fibres`` is. Noise can make them
    negative. Without a contrast, each tissue is taken to be as bright at b=0 as white matter.
    """
    response, contrast, bval = calibration.response, calibration.contrast, signals.bval
    if contrast is None:
        white = degree_gains(response.bundle, np.array([bval]))[0, 0]
        grey, brightness = np.exp(-bval * response.grey), np.ones(2)
    else:
        white, grey = np.exp(-bval * np.array([contrast.white_diffusivity, contrast.grey_diffusivity]))
        brightness = np.array([contrast.grey_brightness, contrast.fluid_brightness])
    fluid = np.exp(-bval * response.free)
    rest = signals.unweighted * white - fibres
    tissue = ((signals.weighted - fibres) * white - fluid * rest) / max(grey - fluid, np.finfo("f4").eps)
    return rest, tissue, brightness
