"""Calibrating and fitting a scan in one call, with one view of the result for fibre and signal methods alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bids_sparsefod.errors import UsageError
from bids_sparsefod.methods.base import Method
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.peaks import Peaks, find_peaks
from bids_sparsefod.model.fibres.prediction import predict_signal
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.harmonics import fod_harmonics
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.fit import SignalFit
from bids_sparsefod.model.signal.odf_peaks import find_odf_peaks
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A fit and what follows from it, for the voxels of the scan and in the axes of its gradients."""

    fit: FibreFit | SignalFit
    calibration: Calibration
    compute: Compute

    @cached_property
    def fibres(self) -> Peaks | None:
        """The peaks with their fractions and uncertainty, which only a fibre method has."""
        return find_peaks(self.fit, self.compute) if isinstance(self.fit, FibreFit) else None

    @cached_property
    def peaks(self) -> np.ndarray:
        """(n_voxels, MAX_PEAKS, 3) float32, longest first."""
        return find_odf_peaks(self.harmonics, self.compute) if self.fibres is None else self.fibres.vectors

    @cached_property
    def harmonics(self) -> np.ndarray:
        """(n_voxels, n_coefficients) float32 FOD, or a signal method's ODF, in MRtrix3's basis."""
        if isinstance(self.fit, FibreFit):
            return fod_harmonics(self.fit, self.compute)
        return self.fit.odf_harmonics(self.compute)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user should know of the calibration and the fit."""
        if isinstance(self.fit, SignalFit):
            return self.fit.warnings
        stopped = np.count_nonzero(~self.fit.converged)
        unconverged = f"The solver did not converge in {stopped:,} of {len(self.fit):,} voxels."
        return self.calibration.warnings + self.fit.warnings + ((unconverged,) if stopped else ())

    def predict(self, acquisition: Acquisition) -> np.ndarray:
        """Return the (n_voxels, n_volumes) float32 S / S0."""
        if isinstance(self.fit, FibreFit):
            return predict_signal(self.fit, self.calibration.response, acquisition, self.compute)
        return self.fit.predict(acquisition, self.compute)


def check_fits_images(method: Method) -> None:
    """Refuse a method that cannot start from diffusion-weighted images."""
    if method.family == "tensor":
        raise UsageError(
            f"The method {method.name} fits k-space, not images. Choose a fibre or ridgelet method, or use fit_kspace."
        )


def reconstruct(
    scan: MaskedScan,
    method: Method,
    settings: Any,
    *,
    response: Response | None = None,
    noise: float | np.ndarray | None = None,
    compute: Compute = SERIAL,
) -> Reconstruction:
    """Estimate the noise and the response, unless they are given; then fit as the BIDS App's graph does."""
    check_fits_images(method)
    calibration = calibrate(scan, response=response, noise=noise, compute=compute)
    if method.family == "signal":
        fit = method.fit(scan, calibration, settings, compute)
    else:
        fit = method.fit(scan, calibration, build_dictionary(scan.acquisition, calibration.response), settings, compute)
    return Reconstruction(fit, calibration, compute)
