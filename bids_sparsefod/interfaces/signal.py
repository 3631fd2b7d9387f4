"""The steps of the ridgelet and harmonic methods: fit, recovered scan and maps."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec

from bids_sparsefod.interfaces.base import MethodInputSpec, Step, StepInputSpec
from bids_sparsefod.interfaces.predictions import TargetInputSpec
from bids_sparsefod.io.derivatives.signal_maps import signal_maps
from bids_sparsefod.io.dwi.targets import target_directions
from bids_sparsefod.io.files import store
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.fit import SignalFit
from bids_sparsefod.model.signal.odf_peaks import find_odf_peaks
from bids_sparsefod.preparation.calibration.estimates import Calibration


class _FitSignalInputSpec(MethodInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="the masked scan")
    calibration_file = File(exists=True, mandatory=True, desc="the noise level, from Calibrate")


class _FitSignalOutputSpec(TraitedSpec):
    fit_file = File(exists=True, desc="each voxel's coefficients on each shell")


class FitSignal(Step):
    """Fit a scan with a ridgelet or harmonic method, such as ``FitSignal(method="srl1")``.

    Examples
    --------
    After the example of ``Calibrate``:

    >>> from bids_sparsefod.interfaces import FitSignal
    >>> step = FitSignal(method="srl1", scan_file="scan.arrays", calibration_file="calibration.arrays")
    >>> step.run().outputs.fit_file
    '.../fit.arrays'
    """

    input_spec, output_spec = _FitSignalInputSpec, _FitSignalOutputSpec

    def _run_step(self) -> dict[str, Any]:
        method, settings = self.chosen_method("signal")
        scan = store.load(self.inputs.scan_file, MaskedScan)
        self.say(f"fitting {len(scan):,} voxels with {method.name}")
        fit = method.fit(scan, store.load(self.inputs.calibration_file, Calibration), settings, self.compute)
        return {"fit_file": self.store(fit, "fit")}


class _FittedScanInputSpec(StepInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="the masked scan that was fitted")
    fit_file = File(exists=True, mandatory=True, desc="the fit, from FitSignal")


class _RecoverScanInputSpec(_FittedScanInputSpec, TargetInputSpec):
    pass


class _RecoverScanOutputSpec(TraitedSpec):
    recovered_file = File(exists=True, desc="the recovered masked scan, b=0 first")


class RecoverScan(Step):
    """Evaluate a fit at new directions, in the scan's intensity units.

    Examples
    --------
    After the example of ``FitSignal``:

    >>> from bids_sparsefod.interfaces import RecoverScan
    >>> step = RecoverScan(scan_file="scan.arrays", fit_file="fit.arrays", resample_to=60)
    >>> step.run().outputs.recovered_file
    '.../recovered.arrays'
    """

    input_spec, output_spec = _RecoverScanInputSpec, _RecoverScanOutputSpec

    def _run_step(self) -> dict[str, Any]:
        inputs = self.inputs
        scan = store.load(inputs.scan_file, MaskedScan)
        directions = target_directions(inputs.resample_to, scan.affine, inputs.bvec_convention, inputs.bvec_fix)
        recovered = store.load(inputs.fit_file, SignalFit).recover(scan, directions, self.compute)
        return {"recovered_file": self.store(recovered, "recovered")}


class _MapSignalOutputSpec(TraitedSpec):
    maps_file = File(exists=True, desc="the method's images, for WriteDerivatives")


class MapSignal(Step):
    """Make a fit's ODF and its peaks, and gather them with the count of coefficients and the residual.

    Examples
    --------
    After the example of ``FitSignal``:

    >>> from bids_sparsefod.interfaces import MapSignal
    >>> step = MapSignal(scan_file="scan.arrays", fit_file="fit.arrays")
    >>> step.run().outputs.maps_file
    '.../maps.arrays'
    """

    input_spec, output_spec = _FittedScanInputSpec, _MapSignalOutputSpec

    def _run_step(self) -> dict[str, Any]:
        scan, fit = store.load(self.inputs.scan_file, MaskedScan), store.load(self.inputs.fit_file, SignalFit)
        odf = fit.odf_harmonics(self.compute)
        return {"maps_file": self.store(signal_maps(scan, fit, odf, find_odf_peaks(odf, self.compute)), "maps")}
