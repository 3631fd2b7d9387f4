"""Settings of the dictionary methods. Free of heavy imports, because the parser reads them."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from bids_sparsefod.errors import UsageError
from bids_sparsefod.methods.base import setting

NATIVE, DOUGLAS_RACHFORD, CVXPY = SOLVERS = ("native", "douglas-rachford", "cvxpy")


def _solver() -> Any:
    return setting(
        NATIVE,
        "the compiled solver, or a slow reference for small regions: cvxpy, or for l2l0ss also douglas-rachford",
        parse=str,
        choices=SOLVERS,
    )


def _fibres_per_voxel() -> Any:
    return setting(3.0, "bound on the weighted l1 norm per voxel: in each for l2l0, on average for l2l0ss", parse=float)


def _rounds() -> Any:
    return setting(10, "most convex problems in the reweighting sequence", parse=int)


def _refuse(settings: object, name: str, needed: str) -> None:
    raise UsageError(f"--{name.replace('_', '-')} is {getattr(settings, name)!r}, but must be {needed}.")


def _check_solver(settings: Any, method: str, available: tuple[str, ...] = (NATIVE, CVXPY)) -> None:
    if settings.solver not in available:
        _refuse(settings, "solver", f"{' or '.join(available)} for {method}")


def _check_count(settings: object, name: str) -> None:
    value = getattr(settings, name)
    if not (isinstance(value, Integral) and int(value) > 0):
        _refuse(settings, name, "a whole number above zero")


def _check_number(settings: object, name: str, *, zero: bool = False, below: float = math.inf) -> None:
    value = getattr(settings, name)
    if not (isinstance(value, Real) and (0 < float(value) < below or (zero and value == 0))):
        lower = "zero or more" if zero else "above zero"
        _refuse(settings, name, f"{lower} and {'finite' if below == math.inf else f'below {below:g}'}")


@dataclass(frozen=True)
class L2L0SSSettings:
    """The defaults are those of the paper's authors."""

    fibres_per_voxel: float = _fibres_per_voxel()
    rounds: int = _rounds()
    neighbourhood_angle: float = setting(15.0, "radius of the angular neighbourhood, in degrees", parse=float)
    solver: str = _solver()

    def __post_init__(self) -> None:
        _check_number(self, "fibres_per_voxel")
        _check_count(self, "rounds")
        _check_number(self, "neighbourhood_angle", zero=True, below=90)
        _check_solver(self, "l2l0ss", SOLVERS)


@dataclass(frozen=True)
class L2L0Settings:
    """The defaults are those of ``l2l0ss``, so that the two differ in their neighbourhoods alone."""

    fibres_per_voxel: float = _fibres_per_voxel()
    rounds: int = _rounds()
    solver: str = _solver()

    def __post_init__(self) -> None:
        _check_number(self, "fibres_per_voxel")
        _check_count(self, "rounds")
        _check_solver(self, "l2l0")


@dataclass(frozen=True)
class NNLSSettings:
    """The problem itself has nothing to set."""

    solver: str = _solver()

    def __post_init__(self) -> None:
        _check_solver(self, "nnls")


@dataclass(frozen=True)
class DBFESettings:
    """When Gauss-Seidel stops."""

    max_sweeps: int = setting(5000, "most Gauss-Seidel sweeps in a voxel", parse=int)
    sweep_tolerance: float = setting(
        2e-4, "stop when no step of a sweep changes the fitted signal by more than this share of it", parse=float
    )
    solver: str = _solver()

    def __post_init__(self) -> None:
        _check_count(self, "max_sweeps")
        _check_number(self, "sweep_tolerance", below=1)
        _check_solver(self, "dbfe")


@dataclass(frozen=True)
class BPSettings:
    """How the equality constraint gives way to noise."""

    residual_price: float = setting(100.0, "cost of the residual's l1 norm against the coefficients'", parse=float)
    solver: str = _solver()

    def __post_init__(self) -> None:
        _check_number(self, "residual_price")
        _check_solver(self, "bp")


@dataclass(frozen=True)
class MPSettings:
    """When the pursuit gives up on reaching the noise level."""

    max_steps: int = setting(20_000, "most greedy steps in a voxel", parse=int)

    def __post_init__(self) -> None:
        _check_count(self, "max_steps")


@dataclass(frozen=True)
class SDBFSettings:
    """The paper gives no value for its lambda."""

    ridge: float = setting(0.03, "weight of the squared l2 norm of the fibre coefficients", parse=float)
    solver: str = _solver()

    def __post_init__(self) -> None:
        _check_number(self, "ridge", zero=True)
        _check_solver(self, "sdbf")
