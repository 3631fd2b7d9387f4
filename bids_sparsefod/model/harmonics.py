"""Fibre orientation distributions (FODs) as real, even spherical harmonics in MRtrix3's basis."""

import numpy as np
from numpy.polynomial import legendre

from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.response import WhiteMatter
from bids_sparsefod.model.fibres.spikes import sum_by_voxel, total_weight
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

FOD_DEGREE = 8
_QUADRATURE = legendre.leggauss(32)

# A spike cut off at degree 8 rings at 8% of its height, and tracking would follow the rings. Blurring it by
# exp(-_BLUR l (l + 1)) leaves lobes as high and wide as those of constrained spherical deconvolution.
_BLUR = 0.02


def sh_degrees(degree: int) -> np.ndarray:
    """Return the degree l of each coefficient of the even basis up to ``degree``."""
    even = np.arange(0, degree + 1, 2)
    return np.repeat(even, 2 * even + 1)


def harmonic_degree(n_coefficients: int) -> int:
    """Return the degree of an even harmonic series from its length."""
    return round((np.sqrt(8 * n_coefficients + 1) - 3) / 2)


def sh_basis(axes: np.ndarray, degree: int) -> np.ndarray:
    """Return the (n, n_coefficients) orthonormal basis at (n, 3) unit vectors.

    Coefficient ``l (l + 1) / 2 + m`` has degree l and order m: cosines for m > 0 and sines for m < 0, with the
    Condon-Shortley phase. DIPY calls this basis ``tournier07`` with ``legacy=False``. It stays ours because
    it is about 35 times as fast as DIPY's, on 20,000 axes at degree 8.
    """
    x, y, z = np.array(axes.T, np.float64, order="C")
    basis = np.empty((len(sh_degrees(degree)), len(z)))
    # (x + iy)^m holds the azimuth and sin(polar)^m, which leaves polynomials in z and no trouble at the poles.
    cosine, sine = np.ones_like(z), np.zeros_like(z)
    sectoral = np.sqrt(1 / (4 * np.pi))
    for order in range(degree + 1):
        previous, legendre = np.zeros_like(z), np.full_like(z, sectoral * np.sqrt(2 if order else 1))
        for level in range(order, degree + 1):
            if level % 2 == 0:
                centre = level * (level + 1) // 2
                basis[centre - order] = legendre * sine
                basis[centre + order] = legendre * cosine
            below, above = _recurrence(level, order), _recurrence(level + 1, order)
            previous, legendre = legendre, (z * legendre - below * previous) / above
        cosine, sine = cosine * x - sine * y, sine * x + cosine * y
        sectoral *= -np.sqrt((2 * order + 3) / (2 * order + 2))
    return basis.T


def _recurrence(level: int, order: int) -> float:
    """The coefficient a(l) in ``z P(l) = a(l + 1) P(l + 1) + a(l) P(l - 1)``, for normalised Legendre functions."""
    return np.sqrt((level**2 - order**2) / abs(4 * level**2 - 1))


def degree_gains(bundle: WhiteMatter, bvals: np.ndarray) -> np.ndarray:
    """Return the (n_volumes, 5) factors by which the bundle's signal scales an FOD's degrees 0, 2, ... 8."""
    cosines, weights = _QUADRATURE
    return (bundle.attenuation(bvals[:, None], cosines) * weights / 2) @ legendre.legvander(cosines, FOD_DEGREE)[:, ::2]


def lobe_taper() -> np.ndarray:
    """Return the (45,) factors that give an FOD's lobes the width at which they are written."""
    degrees = sh_degrees(FOD_DEGREE)
    return np.exp(-_BLUR * degrees * (degrees + 1))


def fod_harmonics(fit: FibreFit, compute: Compute = SERIAL) -> np.ndarray:
    """Return (n_voxels, 45) float32 coefficients, in world axes.

    Each FOD integrates to its voxel's fibre density if the fit has one, and else to its fibre fraction. Both are about
    one in white matter: MRtrix3's scale, for which its tracking thresholds are set.
    """
    taper = lobe_taper()
    if fit.harmonics is not None:
        coefficients = fit.harmonics * taper.astype(np.float32)
        if fit.densities is not None and fit.lobe_scale is not None:
            coefficients *= fit.lobe_scale[:, None]
            coefficients[:, 0] = fit.densities[:, 0] / np.sqrt(4 * np.pi)
        return coefficients
    total = total_weight(fit)
    coefficients = np.empty((len(fit), len(taper)), np.float32)

    def expand(start: int, stop: int) -> None:
        offsets = fit.offsets[start : stop + 1]
        spikes = slice(offsets[0], offsets[-1])
        lobes = sh_basis(fit.axes[spikes], FOD_DEGREE) * fit.weights[spikes, None]
        coefficients[start:stop] = sum_by_voxel(lobes, offsets) * taper / total[start:stop, None]

    compute.map_chunks(expand, len(fit))
    return coefficients
