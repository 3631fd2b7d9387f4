"""Spherical ridgelets, and the harmonics they are compared with: functions whose sums stand for one shell's signal.

Every atom is even and has unit norm on the sphere. Equation numbers are those of Michailovich and Rathi (2010).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legval, legvander

from bids_sparsefod.model.harmonics import sh_basis, sh_degrees
from bids_sparsefod.model.sphere import even_axes

MIN_ODF_DEGREE, MAX_ODF_DEGREE = 8, 16
_ODF_ENERGY_LOST = 1e-3  # the share of an atom's ODF that may lie beyond the degree that is written
_SERIES_END = 1e-16  # Equation 2 is summed until the kernel falls to this.


def _great_circle_factors(degrees: np.ndarray) -> np.ndarray:
    """Return how averaging over great circles scales harmonics of each degree: equation 6 over 2 pi."""
    return legvander(0.0, degrees.max())[0, degrees]


@dataclass(frozen=True)
class HarmonicFrame:
    """The even spherical harmonics up to ``degree``, in MRtrix3's basis."""

    degree: int

    def __len__(self) -> int:
        return len(sh_degrees(self.degree))

    def sample(self, directions: np.ndarray) -> np.ndarray:
        """Return the (n_directions, n_atoms) values at (n_directions, 3) unit vectors."""
        return sh_basis(directions, self.degree)

    def odf_harmonics(self) -> np.ndarray:
        """Return the (n_coefficients, n_atoms) harmonics of each atom's mean over great circles."""
        return np.diag(_great_circle_factors(sh_degrees(self.degree)))


@dataclass(frozen=True)
class RidgeletFrame:
    """Spherical ridgelets at the resolutions -1, 0, ... ``levels`` (equation 7), coarsest first.

    ``levels`` is the paper's J, ``rho`` the decay of its kernel, and ``m0`` sets the number of orientations.
    """

    levels: int
    rho: float
    m0: int

    def __len__(self) -> int:
        return sum(len(axes) for axes in self.axes)

    @cached_property
    def axes(self) -> list[np.ndarray]:
        """Each resolution's (n_orientations, 3) unit vectors. A ridge runs round the equator of its axis."""
        return [even_axes((2 ** (level + 1) * self.m0 + 1) ** 2) for level in range(-1, self.levels + 1)]

    def sample(self, directions: np.ndarray) -> np.ndarray:
        """Return the (n_directions, n_atoms) values at (n_directions, 3) unit vectors."""
        series = self._spectra * self._addition_factors
        return np.hstack([legval(directions @ axes.T, terms) for axes, terms in zip(self.axes, series, strict=True)])

    def odf_harmonics(self) -> np.ndarray:
        """Return the (n_coefficients, n_atoms) harmonics of each atom's mean over great circles.

        The series ends at the lowest degree that holds nearly all of every atom's ODF, within fixed limits.
        """
        spectra = self._spectra * _great_circle_factors(self._degrees)
        energy = np.cumsum(spectra**2 * self._addition_factors, axis=1)
        enough = np.all(energy >= (1 - _ODF_ENERGY_LOST) * energy[:, -1:], axis=0)
        degree = int(np.clip(enough.argmax(), MIN_ODF_DEGREE, MAX_ODF_DEGREE))
        factors = spectra[:, sh_degrees(degree)]
        return np.vstack([sh_basis(axes, degree) * factor for axes, factor in zip(self.axes, factors, strict=True)]).T

    @property
    def _degrees(self) -> np.ndarray:
        last = int(2 ** (self.levels + 1) * np.sqrt(-np.log(_SERIES_END) / self.rho))
        return np.arange(max(last, MAX_ODF_DEGREE) + 1)

    @property
    def _addition_factors(self) -> np.ndarray:
        return (2 * self._degrees + 1) / (4 * np.pi)

    @property
    def _spectra(self) -> np.ndarray:
        """(n_resolutions, n_degrees): an atom is the sum over n of ``(2n + 1) / (4 pi) spectrum[n] P_n(u . axis)``."""
        scaled = self._degrees / 2.0 ** np.arange(self.levels + 2)[:, None]
        kernels = np.exp(-self.rho * scaled * (scaled + 1))  # equation 2
        spectra = _great_circle_factors(self._degrees) * np.diff(kernels, axis=0, prepend=0)  # equations 4 and 5
        return spectra / np.sqrt(spectra**2 @ self._addition_factors)[:, None]


Frame = RidgeletFrame | HarmonicFrame
