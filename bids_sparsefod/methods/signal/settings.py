"""Settings of the ridgelet and harmonic methods. Free of heavy imports, because the parser reads them."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

from bids_sparsefod.errors import UsageError
from bids_sparsefod.methods.base import setting

DEFAULT_DIRECTIONS = 64

_MAX_LEVELS = 4
_MAX_ATOMS = 6000  # Spreading the orientations takes time quadratic in their number.
_MIN_RHO = 1e-3  # The series of equation 2 grows as rho falls.
_MAX_SH_DEGREE = 16


@dataclass(frozen=True)
class _ResidualBound:
    eta: float | None = setting(
        None, "largest l2 norm of a voxel's residual on one shell, in S/S0; by default set from the noise", parse=float
    )

    def _check_eta(self) -> None:
        if self.eta is not None and not (isinstance(self.eta, Real) and 0 <= self.eta < math.inf):
            raise UsageError(f"--eta must be zero or more, not {self.eta!r}. Leave it out to set it from the noise.")


@dataclass(frozen=True)
class SRL2Settings:
    """The ridgelet frame; the defaults are the paper's."""

    ridgelet_levels: int = setting(1, "finest resolution of the ridgelets, the paper's J", parse=int)
    ridgelet_rho: float = setting(0.5, "decay of the ridgelets' kernel, below 1; smaller is sharper", parse=float)
    ridgelet_m0: int = setting(4, "resolution j has (2^(j+1) m0 + 1)^2 ridgelet orientations", parse=int)

    def __post_init__(self) -> None:
        levels, rho, m0 = self.ridgelet_levels, self.ridgelet_rho, self.ridgelet_m0
        if not (isinstance(levels, Integral) and 0 <= levels <= _MAX_LEVELS):
            raise UsageError(f"--ridgelet-levels must be a whole number from 0 to {_MAX_LEVELS}, not {levels!r}.")
        if not (isinstance(rho, Real) and _MIN_RHO <= rho < 1):
            raise UsageError(f"--ridgelet-rho must be at least {_MIN_RHO:g} and below 1, not {rho!r}.")
        if not (isinstance(m0, Integral) and m0 >= 1):
            raise UsageError(f"--ridgelet-m0 must be a whole number of 1 or more, not {m0!r}.")
        n_atoms = sum((2 ** (level + 1) * m0 + 1) ** 2 for level in range(-1, levels + 1))
        if n_atoms > _MAX_ATOMS:
            raise UsageError(
                f"--ridgelet-levels {levels} with --ridgelet-m0 {m0} makes {n_atoms} atoms, and the limit is "
                f"{_MAX_ATOMS}. Lower one of them."
            )


@dataclass(frozen=True)
class SRL1Settings(SRL2Settings, _ResidualBound):
    """The ridgelet frame and the bound on the residual."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_eta()


@dataclass(frozen=True)
class SHL2Settings:
    """The harmonic basis; the default is the paper's."""

    sh_degree: int = setting(8, "highest degree of the even spherical harmonics", parse=int)

    def __post_init__(self) -> None:
        if not (isinstance(self.sh_degree, Integral) and self.sh_degree in range(2, _MAX_SH_DEGREE + 1, 2)):
            raise UsageError(f"--sh-degree must be an even number from 2 to {_MAX_SH_DEGREE}, not {self.sh_degree!r}.")


@dataclass(frozen=True)
class SHL1Settings(SHL2Settings, _ResidualBound):
    """The harmonic basis and the bound on the residual."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_eta()


def parse_resample_to(text: str) -> int | Path:
    """Read ``--resample-to``: a number of directions, or else the path of a .bvec file."""
    try:
        number = float(text)
    except ValueError:
        return Path(text).absolute()
    if not number.is_integer():
        raise UsageError(f"--resample-to {text} is neither a whole number of directions nor a .bvec file.")
    return int(number)
