"""A scan's field, the alignment of its volumes, and their export."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from bids_sparsefod.interfaces.base import PlacedInputSpec, Step, StepInputSpec, Writer, WrittenOutputSpec
from bids_sparsefod.io.derivatives.export_formats import ALIGNED
from bids_sparsefod.io.derivatives.geometry import save_field, write_aligned, write_confounds
from bids_sparsefod.io.derivatives.output_tree import source_uris
from bids_sparsefod.io.derivatives.sidecars import InputNotes, describe_scan
from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.masks import load_mask
from bids_sparsefod.io.files import store
from bids_sparsefod.io.files.nifti_writer import save_image
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.pipeline.account import distortion_keys, geometry_warnings
from bids_sparsefod.pipeline.loading import seen_mask
from bids_sparsefod.pipeline.steps import align_scan, estimate_field, whole_volumes


class _EstimateFieldInputSpec(StepInputSpec):
    checked_file = File(exists=True, mandatory=True, desc="from CheckScan, which takes the fieldmap_files")
    keep_distortion = traits.Bool(False, usedefault=True, desc="only name the field maps; estimate nothing")


class _EstimateFieldOutputSpec(TraitedSpec):
    checked_file = File(exists=True, desc="the scan with its field, for AlignScan in place of CheckScan's")
    fieldmap_file = File(exists=True, desc="the field in Hz on the scan's grid, given its polarity and readout time")


class EstimateField(Step):
    """Estimate the field that distorts a scan, from a reversed pair or a field map. ``AlignScan`` then undoes it.

    Examples
    --------
    After the example of ``CheckScan``:

    >>> from bids_sparsefod.interfaces import EstimateField
    >>> step = EstimateField(checked_file="checked.arrays")
    >>> step.run().outputs.fieldmap_file  # This scan has no field map.
    <undefined>
    """

    input_spec, output_spec = _EstimateFieldInputSpec, _EstimateFieldOutputSpec

    def _run_step(self) -> dict[str, Any]:
        checked = store.load(self.inputs.checked_file, CheckedScan)
        checked = estimate_field(checked, keep_distortion=self.inputs.keep_distortion, compute=self.compute)
        in_hertz = save_field(checked, self.folder / "fieldmap.nii")
        return {"checked_file": self.store(checked, "field")} | ({"fieldmap_file": str(in_hertz)} if in_hertz else {})


class _AlignScanInputSpec(StepInputSpec):
    checked_file = File(
        exists=True, mandatory=True, desc="from EstimateField, or from CheckScan to leave distortion alone"
    )
    keep_motion = traits.Bool(False, usedefault=True, desc="only measure motion and eddy currents; correct nothing")


class _AlignScanOutputSpec(TraitedSpec):
    checked_file = File(exists=True, desc="the scan with its motion, for FindMask and LoadScan in place of CheckScan's")
    outcome = traits.Enum("corrected", "kept", "negligible", "unsettled", desc="what is done about the motion")


class AlignScan(Step):
    """Measure head motion and eddy currents. If they matter, or there is a field, resample the scan once.

    Examples
    --------
    After the example of ``CheckScan``:

    >>> from bids_sparsefod.interfaces import AlignScan
    >>> step = AlignScan(checked_file="checked.arrays")
    >>> step.run().outputs.outcome  # Four slices of a phantom cannot show motion.
    'unsettled'
    """

    input_spec, output_spec = _AlignScanInputSpec, _AlignScanOutputSpec

    def _run_step(self) -> dict[str, Any]:
        checked = store.load(self.inputs.checked_file, CheckedScan)
        # The resampled volumes go into the file that is handed on, since Nipype deletes any other.
        path = self.folder / "aligned.arrays"
        aligned = align_scan(checked, path, keep_motion=self.inputs.keep_motion, compute=self.compute)
        stored = self.store(aligned, path.stem, append=aligned.resampled is not None)
        return {"checked_file": stored, "outcome": aligned.estimates["Motion"]["Outcome"]}


class _ExportAlignedInputSpec(PlacedInputSpec):
    aligned_file = File(exists=True, mandatory=True, desc="the checked_file of AlignScan")
    mask_file = File(exists=True, mandatory=True, desc="on the scan's grid; the parts' gains are matched within it")
    sidecar_file = File(exists=True, mandatory=True, desc="from WriteDerivatives")


class ExportAligned(Writer):
    """Write the measured scan after alignment, beside a fit."""

    input_spec, output_spec = _ExportAlignedInputSpec, WrittenOutputSpec

    def _run_step(self) -> dict[str, Any]:
        checked, sidecar = store.load(self.inputs.aligned_file, CheckedScan), read_json(self.inputs.sidecar_file)
        volumes = whole_volumes(checked, load_mask(self.inputs.mask_file, checked.grid)[0], self.compute)
        return {
            "out_files": [str(path) for path in write_aligned(checked, volumes, sidecar, self.destination, ALIGNED)]
        }


class _WritePreprocessedInputSpec(PlacedInputSpec):
    aligned_file = File(exists=True, mandatory=True, desc="the checked_file of AlignScan")
    mask_file = File(exists=True, mandatory=True, desc="from FindMask")


class _WritePreprocessedOutputSpec(TraitedSpec):
    dwi_file = File(exists=True)
    bval_file = File(exists=True)
    bvec_file = File(exists=True, desc="by the BIDS rule")
    mask_file = File(exists=True)
    confounds_file = File(exists=True)


class WritePreprocessed(Writer):
    """Write the aligned scan, its gradients, its mask and its motion as ordinary files, for any node to take."""

    input_spec, output_spec = _WritePreprocessedInputSpec, _WritePreprocessedOutputSpec

    def _run_step(self) -> dict[str, Any]:
        checked, destination = store.load(self.inputs.aligned_file, CheckedScan), self.destination
        grid, motion = checked.grid, checked.motion
        assert motion is not None
        mask = seen_mask(checked, load_mask(self.inputs.mask_file, grid)[0], self.compute)
        warnings = checked.warnings + geometry_warnings(checked, mask, checked.volumes)
        self.warn(warnings)
        facts = checked.estimates | {"Distortion": distortion_keys(checked, mask)}
        sidecar = describe_scan(
            InputNotes(tuple(source_uris(checked.sources, None, None)), facts), None, int(mask.sum())
        )
        bval, bvec, _, dwi = write_aligned(
            checked, whole_volumes(checked, mask, self.compute), sidecar, destination, "preproc"
        )
        paths = {
            "dwi_file": dwi,
            "bval_file": bval,
            "bvec_file": bvec,
            "mask_file": save_image(mask, grid.affine, destination.described_path("brain", "mask.nii.gz"), grid.space),
            "confounds_file": write_confounds(checked, motion, destination)[-1],
        }
        return {name: str(path) for name, path in paths.items()}
