"""Exporting what a fibre fit predicts: tensors, and a dense scan."""

from typing import Any

from nipype.interfaces.base import File, traits

from bids_sparsefod.interfaces.base import PlacedInputSpec, StepInputSpec, Writer, WrittenOutputSpec
from bids_sparsefod.io.derivatives.export_formats import PREDICTED_FORMATS
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.tensor_images import TENSOR_SIDECARS, tensor_images
from bids_sparsefod.io.derivatives.writing import write_maps, write_recovered
from bids_sparsefod.io.dwi.targets import target_directions
from bids_sparsefod.io.files import store
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.methods.signal.settings import DEFAULT_DIRECTIONS
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.frames import CONVENTIONS
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.reports.quality.summary import summarise_maps

_PREDICTED = (
    "Predicted, not measured: the fit's signal in new directions, after the measured mean b=0; zero outside the mask. "
    "It has no noise, and no more information than the scan that was fitted."
)


class TargetInputSpec(StepInputSpec):
    """Inputs of a step that evaluates a fit in other directions."""

    resample_to = traits.Union(
        traits.Int(),
        File(exists=True),
        default_value=DEFAULT_DIRECTIONS,
        usedefault=True,
        desc="the number of directions on each shell, or a .bvec file",
    )
    bvec_convention = traits.Enum(*CONVENTIONS, usedefault=True, desc="the axes of that file")
    bvec_fix = traits.Str("", usedefault=True, desc="flips and swaps to apply to that file, as --bvec-fix")


class _ExportPredictionsInputSpec(TargetInputSpec, PlacedInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="from LoadScan")
    calibration_file = File(exists=True, mandatory=True, desc="from Calibrate")
    fit_file = File(exists=True, mandatory=True, desc="a fibre method's fit")
    sidecar_file = File(exists=True, mandatory=True, desc="from WriteDerivatives")
    formats = traits.List(traits.Enum(*PREDICTED_FORMATS), mandatory=True, desc="what to write")
    fa_and_md = traits.Bool(False, usedefault=True, desc="write those two maps even without the format tensor")


class _ExportPredictionsOutputSpec(WrittenOutputSpec):
    fa_file = File(exists=True, desc="with the format tensor, or fa_and_md")
    md_file = File(exists=True, desc="with the format tensor, or fa_and_md")


class ExportPredictions(Writer):
    """Write the tensor maps of a fit's signal, or that signal in other directions, beside the method's images."""

    input_spec, output_spec = _ExportPredictionsInputSpec, _ExportPredictionsOutputSpec

    def _run_step(self) -> dict[str, Any]:
        from bids_sparsefod.methods.predicted_scan import predict_scan, predicted_tensors, tensor_bvals

        inputs, paths, named = self.inputs, [], {}
        scan, calibration = store.load(inputs.scan_file, MaskedScan), store.load(inputs.calibration_file, Calibration)
        fit, sidecar = store.load(inputs.fit_file, FibreFit), read_json(inputs.sidecar_file)
        method = sidecar["Model"]["Name"]
        if "tensor" in inputs.formats or inputs.fa_and_md:
            tensors = predicted_tensors(fit, scan, calibration, self.compute)
            images = tensor_images(tensors) if "tensor" in inputs.formats else tensor_images(tensors, ("fa", "md"))
            maps = Maps(scan.mask, scan.affine, images, TENSOR_SIDECARS, space=scan.space)
            keys = sidecar | {"TensorBValues": tensor_bvals(scan).round(1).tolist()}
            keys["Quality"] = sidecar["Quality"] | summarise_maps(maps)
            paths += write_maps(maps, method, keys, self.destination, self.compute)
            named = {f"{p}_file": str(self.destination.map_path(method, p, ".nii.gz")) for p in ("fa", "md")}
        if "dwi" in inputs.formats:
            directions = target_directions(inputs.resample_to, scan.affine, inputs.bvec_convention, inputs.bvec_fix)
            dense = predict_scan(fit, scan, calibration, scan.acquisition.shell_bvals, directions, self.compute)
            paths += write_recovered(dense, method, {"Description": _PREDICTED} | sidecar, self.destination)
        return {"out_files": [str(path) for path in paths], **named}
