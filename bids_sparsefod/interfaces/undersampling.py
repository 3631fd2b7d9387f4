"""The steps that shorten a scan, fit it again and score it against the whole."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from bids_sparsefod.evaluation.schemes import subsample_volumes
from bids_sparsefod.evaluation.undersampling import score_refit, split_scan
from bids_sparsefod.interfaces.base import MethodInputSpec, Step, StepInputSpec
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.scores import ScoreRow
from bids_sparsefod.io.files import store
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration


class _SubsampleScanInputSpec(StepInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="the masked scan")
    count = traits.Int(mandatory=True, desc="directions to keep in each shell")


class _SubsampleScanOutputSpec(TraitedSpec):
    scan_file = File(exists=True, desc="the short scan, which any step that takes a masked scan can read")


class SubsampleScan(Step):
    """Keep the b=0 volumes and the most evenly spread directions of each shell.

    Examples
    --------
    After the example of ``LoadScan``:

    >>> from bids_sparsefod.interfaces import SubsampleScan
    >>> step = SubsampleScan(scan_file="scan.arrays", count=10)
    >>> step.run().outputs.scan_file
    '.../scan.arrays'
    """

    input_spec, output_spec = _SubsampleScanInputSpec, _SubsampleScanOutputSpec

    def _run_step(self) -> dict[str, Any]:
        scan = store.load(self.inputs.scan_file, MaskedScan)
        return {"scan_file": self.store(scan.select(subsample_volumes(scan.acquisition, self.inputs.count)), "scan")}


class _ScoreRefitInputSpec(MethodInputSpec, _SubsampleScanInputSpec):
    calibration_file = File(exists=True, mandatory=True, desc="the full scan's; only what was given is used")
    maps_file = File(exists=True, mandatory=True, desc="the method's maps of the full scan")


class _ScoreRefitOutputSpec(TraitedSpec):
    row_file = File(exists=True, desc="the summary, for WriteScoreTable")
    summary = traits.Dict(desc="the summary, by column")


class ScoreRefit(Step):
    """Calibrate and fit some of a scan's directions as if no others had been acquired, and score that.

    Examples
    --------
    After the example of ``MapFibres``:

    >>> from bids_sparsefod.interfaces import ScoreRefit
    >>> step = ScoreRefit(
    ...     method="nnls",
    ...     count=10,
    ...     scan_file="scan.arrays",
    ...     calibration_file="calibration.arrays",
    ...     maps_file="maps.arrays",
    ... )
    >>> step.run().outputs.summary["volumes"]
    11
    """

    input_spec, output_spec = _ScoreRefitInputSpec, _ScoreRefitOutputSpec

    def _run_step(self) -> dict[str, Any]:
        method, settings = choose_method(self.inputs.method, self.inputs.settings)
        split = split_scan(store.load(self.inputs.scan_file, MaskedScan), self.inputs.count)
        calibration = store.load(self.inputs.calibration_file, Calibration)
        given = calibration.response if calibration.n_voxels == 0 else None
        noise = calibration.noise_levels(len(split.short)) if calibration.noise_correction is None else None
        self.say(f"refitting {split.count} directions a shell with {method.name}")
        refit = reconstruct(split.short, method, settings, response=given, noise=noise, compute=self.compute)
        full_peaks = store.load(self.inputs.maps_file, Maps).images["peaks"].reshape(len(split.short), -1, 3)
        summary = score_refit(refit, split, full_peaks)
        return {"row_file": self.store(ScoreRow(summary), "row"), "summary": summary}
