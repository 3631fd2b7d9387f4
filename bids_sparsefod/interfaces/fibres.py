"""The steps of the fibre methods: dictionary, fit, peaks, FOD, and the maps made of them.

What needs numba is imported when a step runs, so that a graph can start without it.
"""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec

from bids_sparsefod.interfaces.base import MethodInputSpec, Step, StepInputSpec
from bids_sparsefod.io.files import store
from bids_sparsefod.model.fibres.dictionary import Dictionary, build_dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.prediction import fit_residual
from bids_sparsefod.model.harmonics import fod_harmonics
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration


class _CalibratedScanInputSpec(StepInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="the masked scan, from LoadScan")
    calibration_file = File(exists=True, mandatory=True, desc="the noise level and response, from Calibrate")


def _load_calibrated(inputs: _CalibratedScanInputSpec) -> tuple[MaskedScan, Calibration]:
    return store.load(inputs.scan_file, MaskedScan), store.load(inputs.calibration_file, Calibration)


class _FitFileInputSpec(StepInputSpec):
    fit_file = File(exists=True, mandatory=True, desc="the fit, from FitFibres")


class _BuildDictionaryOutputSpec(TraitedSpec):
    dictionary_file = File(exists=True, desc="the atoms of this scan's scheme")


class BuildDictionary(Step):
    """Turn the response towards evenly spread axes.

    Examples
    --------
    After the example of ``Calibrate``:

    >>> from bids_sparsefod.interfaces import BuildDictionary
    >>> step = BuildDictionary(scan_file="scan.arrays", calibration_file="calibration.arrays")
    >>> step.run().outputs.dictionary_file
    '.../dictionary.arrays'
    """

    input_spec, output_spec = _CalibratedScanInputSpec, _BuildDictionaryOutputSpec

    def _run_step(self) -> dict[str, Any]:
        acquisition = store.load(self.inputs.scan_file, MaskedScan).acquisition
        response = store.load(self.inputs.calibration_file, Calibration).response
        return {"dictionary_file": self.store(build_dictionary(acquisition, response), "dictionary")}


class _FitFibresInputSpec(MethodInputSpec, _CalibratedScanInputSpec):
    dictionary_file = File(exists=True, mandatory=True, desc="the atoms, from BuildDictionary")


class _FitFibresOutputSpec(TraitedSpec):
    fit_file = File(exists=True, desc="each voxel's weighted axes")


class FitFibres(Step):
    """Fit a scan with any fibre method, such as ``FitFibres(method="l2l0ss")``.

    Examples
    --------
    After the example of ``BuildDictionary``:

    >>> from bids_sparsefod.interfaces import FitFibres
    >>> step = FitFibres(
    ...     method="nnls",
    ...     scan_file="scan.arrays",
    ...     calibration_file="calibration.arrays",
    ...     dictionary_file="dictionary.arrays",
    ... )
    >>> step.run().outputs.fit_file
    '.../fit.arrays'
    """

    input_spec, output_spec = _FitFibresInputSpec, _FitFibresOutputSpec

    def _run_step(self) -> dict[str, Any]:
        method, settings = self.chosen_method("fibres")
        scan, calibration = _load_calibrated(self.inputs)
        dictionary = store.load(self.inputs.dictionary_file, Dictionary)
        self.say(f"fitting {len(scan):,} voxels with {method.name}")
        return {"fit_file": self.store(method.fit(scan, calibration, dictionary, settings, self.compute), "fit")}


class _FindPeaksOutputSpec(TraitedSpec):
    peaks_file = File(exists=True, desc="each voxel's fibres and tissue fractions")


class FindPeaks(Step):
    """Find each voxel's fibres in a fit.

    Examples
    --------
    After the example of ``FitFibres``:

    >>> from bids_sparsefod.interfaces import FindPeaks
    >>> step = FindPeaks(fit_file="fit.arrays")
    >>> step.run().outputs.peaks_file
    '.../peaks.arrays'
    """

    input_spec, output_spec = _FitFileInputSpec, _FindPeaksOutputSpec

    def _run_step(self) -> dict[str, Any]:
        from bids_sparsefod.model.fibres.peaks import find_peaks

        peaks = find_peaks(store.load(self.inputs.fit_file, FibreFit), self.compute)
        return {"peaks_file": self.store(peaks, "peaks")}


class _ComputeFODOutputSpec(TraitedSpec):
    fod_file = File(exists=True, desc="each voxel's spherical harmonics")


class ComputeFOD(Step):
    """Express a fit as spherical harmonics in MRtrix3's basis.

    Examples
    --------
    After the example of ``FitFibres``:

    >>> from bids_sparsefod.interfaces import ComputeFOD
    >>> step = ComputeFOD(fit_file="fit.arrays")
    >>> step.run().outputs.fod_file
    '.../fod.arrays'
    """

    input_spec, output_spec = _FitFileInputSpec, _ComputeFODOutputSpec

    def _run_step(self) -> dict[str, Any]:
        from bids_sparsefod.io.derivatives.fibre_maps import Harmonics

        coefficients = fod_harmonics(store.load(self.inputs.fit_file, FibreFit), self.compute)
        return {"fod_file": self.store(Harmonics(coefficients), "fod")}


class _MapFibresInputSpec(_CalibratedScanInputSpec, _FitFileInputSpec):
    peaks_file = File(exists=True, mandatory=True, desc="from FindPeaks")
    fod_file = File(exists=True, mandatory=True, desc="from ComputeFOD")


class _MapFibresOutputSpec(TraitedSpec):
    maps_file = File(exists=True, desc="all of the method's images, for WriteDerivatives")


class MapFibres(Step):
    """Measure a fit's residual, and gather it with the peaks and the FOD.

    Examples
    --------
    After the examples of ``FindPeaks`` and ``ComputeFOD``:

    >>> from bids_sparsefod.interfaces import MapFibres
    >>> step = MapFibres(
    ...     scan_file="scan.arrays",
    ...     calibration_file="calibration.arrays",
    ...     fit_file="fit.arrays",
    ...     peaks_file="peaks.arrays",
    ...     fod_file="fod.arrays",
    ... )
    >>> step.run().outputs.maps_file
    '.../maps.arrays'
    """

    input_spec, output_spec = _MapFibresInputSpec, _MapFibresOutputSpec

    def _run_step(self) -> dict[str, Any]:
        from bids_sparsefod.io.derivatives.fibre_maps import Harmonics, fibre_maps
        from bids_sparsefod.model.fibres.peaks import Peaks

        scan = store.load(self.inputs.scan_file, MaskedScan)
        fit = store.load(self.inputs.fit_file, FibreFit)
        residual = fit_residual(fit, store.load(self.inputs.calibration_file, Calibration).response, scan, self.compute)
        peaks, fod = store.load(self.inputs.peaks_file, Peaks), store.load(self.inputs.fod_file, Harmonics)
        return {"maps_file": self.store(fibre_maps(scan, fit, peaks, fod, residual), "maps")}
