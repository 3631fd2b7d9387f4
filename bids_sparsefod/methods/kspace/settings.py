"""Settings of the k-space methods. Free of heavy imports, because the parser reads them."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from bids_sparsefod.errors import UsageError
from bids_sparsefod.methods.base import setting


@dataclass(frozen=True)
class MBSettings:
    """The noise, the stopping rule and the starting point."""

    kspace_sigma: float | None = setting(
        None, "noise in a sample's real part; by default from the noise scans, else from the data", parse=float
    )
    kspace_iterations: int | None = setting(
        None, "iterations per slice; by default the noise decides when to stop", parse=int
    )
    random_start: int | None = setting(
        None, "start from random tensors drawn with this seed, not from the fit to zero-filled images", parse=int
    )

    def __post_init__(self) -> None:
        _check("--kspace-sigma", self.kspace_sigma, Real, least=0)
        _check("--kspace-iterations", self.kspace_iterations, Integral, least=1)
        _check("--random-start", self.random_start, Integral, least=0)


@dataclass(frozen=True)
class MBJSCSettings(MBSettings):
    """Also the weight of the joint sparsity penalty."""

    jsc_lambda: float | None = setting(
        None, "weight of the joint sparsity penalty, in the samples' units; by default from the noise", parse=float
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        _check("--jsc-lambda", self.jsc_lambda, Real, least=0)


def _check(flag: str, value: float | None, kind: type, *, least: int) -> None:
    if value is not None and not (isinstance(value, kind) and least <= value < math.inf):
        number = "whole number" if kind is Integral else "number"
        raise UsageError(f"{flag} must be a {number} of {least} or more, not {value!r}. Correct it or leave it out.")
