"""The steps that every image-based method starts with: check, mask, load, noise and response."""

from dataclasses import replace
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from bids_sparsefod.errors import UsageError
from bids_sparsefod.interfaces.base import Step, StepInputSpec
from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.derivatives.sidecars import InputNotes, describe_acquisition
from bids_sparsefod.io.dwi.checking import CheckedScan, check_scan
from bids_sparsefod.io.dwi.masks import load_mask
from bids_sparsefod.io.dwi.noise_maps import load_noise_map
from bids_sparsefod.io.dwi.scan_files import GradientSettings, ScanFiles
from bids_sparsefod.io.files import store
from bids_sparsefod.io.files.nifti_writer import save_image
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.pipeline.steps import find_mask, load_scan


class _CheckScanInputSpec(StepInputSpec):
    dwi_file = File(exists=True, desc="the diffusion-weighted image")
    bval_file = File(exists=True, desc="its b-values")
    bvec_file = File(exists=True, desc="its gradient directions")
    fieldmap_files = InputMultiObject(File(exists=True), desc="the images of one field map, as --fieldmap takes them")
    scan_files = traits.Instance(ScanFiles, desc="a scan found in a BIDS dataset, in place of the three files")
    mask = traits.Enum("auto", "none", usedefault=True, desc="what to do without a mask_file")
    mask_file = File(exists=True, desc="the voxels to fit, on any grid")
    gradients = traits.Dict(traits.Str, traits.Any, usedefault=True, desc="how to read the gradient files")
    input_digest = traits.Str(desc="a digest of the files' content; Nipype itself goes by sizes and dates")


class _CheckScanOutputSpec(TraitedSpec):
    checked_file = File(exists=True, desc="the scan's grid, and its gradients in world axes")
    source = traits.Str(desc="the image's path, for messages")
    bvec_convention = traits.Str(desc="the convention in which the .bvec was read")


class CheckScan(Step):
    """Read a scan's header and gradients, and refuse what cannot be used.

    Examples
    --------
    After ``sparsefod simulate study --shape 16 16 4``:

    >>> from bids_sparsefod.interfaces import CheckScan
    >>> stem = "study/sub-01/dwi/sub-01_dwi"
    >>> step = CheckScan(dwi_file=f"{stem}.nii.gz", bval_file=f"{stem}.bval", bvec_file=f"{stem}.bvec")
    >>> step.run().outputs.checked_file  # Outside a graph, a step writes into the current folder.
    '.../checked.arrays'
    """

    input_spec, output_spec = _CheckScanInputSpec, _CheckScanOutputSpec

    def _run_step(self) -> dict[str, Any]:
        files = self.optional("scan_files") or self._loose_files()
        mask = self.optional("mask_file") or self.inputs.mask
        checked = check_scan(files, GradientSettings(**self.inputs.gradients), mask)
        return {
            "checked_file": self.store(checked, "checked"),
            "source": files.images[0],
            "bvec_convention": checked.convention,
        }

    def _loose_files(self) -> ScanFiles:
        paths = {name: self.optional(name) for name in ("dwi_file", "bval_file", "bvec_file")}
        if missing := [name for name, path in paths.items() if path is None]:
            raise UsageError(f"CheckScan has no {' and no '.join(missing)}. Set or connect that input.")
        return loose_scan(*paths.values(), fieldmaps=self.optional("fieldmap_files") or ())


class _CheckedInputSpec(StepInputSpec):
    checked_file = File(exists=True, mandatory=True, desc="from AlignScan, or from CheckScan to leave motion alone")


class _FindMaskOutputSpec(TraitedSpec):
    mask_file = File(exists=True, desc="the mask, as NIfTI on the scan's grid")


class FindMask(Step):
    """Read the scan's mask, or compute one.

    Examples
    --------
    After the example of ``CheckScan``:

    >>> from bids_sparsefod.interfaces import FindMask
    >>> step = FindMask(checked_file="checked.arrays")
    >>> step.run().outputs.mask_file
    '.../mask.nii'
    """

    input_spec, output_spec = _CheckedInputSpec, _FindMaskOutputSpec

    def _run_step(self) -> dict[str, Any]:
        checked = store.load(self.inputs.checked_file, CheckedScan)
        mask = find_mask(checked, self.compute)
        path = save_image(mask, checked.grid.affine, self.folder / "mask.nii", checked.grid.space)
        return {"mask_file": str(path)}


class _LoadScanInputSpec(_CheckedInputSpec):
    mask_file = File(exists=True, mandatory=True, desc="from FindMask")
    keep_outliers = traits.Bool(False, usedefault=True, desc="only name damaged volumes and slices; repair nothing")


class _LoadScanOutputSpec(TraitedSpec):
    scan_file = File(exists=True, desc="the signals inside the mask")
    notes_file = File(exists=True, desc="how the scan was read, and the warnings, for the sidecars")
    b0_file = File(exists=True, desc="the mean b=0 image, unmasked")
    outliers_file = File(exists=True, desc="slices against volumes, for the report; none for a tiny mask")


class LoadScan(Step):
    """Read the voxels inside the mask, drop or repair what is damaged, and check the gradients against the anatomy.

    Examples
    --------
    After the example of ``FindMask``:

    >>> from bids_sparsefod.interfaces import LoadScan
    >>> step = LoadScan(checked_file="checked.arrays", mask_file="mask.nii")
    >>> step.run().outputs.scan_file
    '.../scan.arrays'
    """

    input_spec, output_spec = _LoadScanInputSpec, _LoadScanOutputSpec

    def _run_step(self) -> dict[str, Any]:
        checked = store.load(self.inputs.checked_file, CheckedScan)
        mask = load_mask(self.inputs.mask_file, checked.grid)[0]
        loaded = load_scan(checked, mask, keep_outliers=self.inputs.keep_outliers, compute=self.compute)
        self.warn(loaded.warnings)
        scan = replace(loaded.scan, space=checked.grid.space)
        notes = InputNotes(
            sources=checked.sources,
            facts=loaded.estimates | describe_acquisition(scan.acquisition),
            warnings=tuple(loaded.warnings),
        )
        return {
            "scan_file": self.store(scan, "scan"),
            "notes_file": self.store(notes, "notes"),
            **({"outliers_file": self.store(loaded.outlier_map, "outliers")} if loaded.outlier_map else {}),
            "b0_file": str(save_image(loaded.b0, scan.affine, self.folder / "b0.nii", scan.space)),
        }


class _CalibrateInputSpec(StepInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="from LoadScan")
    response = traits.Instance(Response, desc="the response to use; by default it is estimated")
    sigma = traits.Float(xor=["noise_file"], desc="the noise level before preprocessing; by default it is estimated")
    noise_file = File(exists=True, xor=["sigma"], desc="a map of that level, on any grid")


class _CalibrateOutputSpec(TraitedSpec):
    calibration_file = File(exists=True, desc="the noise level and the response")


class Calibrate(Step):
    """Estimate a scan's resolution and, unless they are given, its noise level and fibre response.

    Examples
    --------
    After the example of ``LoadScan``:

    >>> from bids_sparsefod.interfaces import Calibrate
    >>> step = Calibrate(scan_file="scan.arrays")
    >>> step.run().outputs.calibration_file
    '.../calibration.arrays'
    """

    input_spec, output_spec = _CalibrateInputSpec, _CalibrateOutputSpec

    def _run_step(self) -> dict[str, Any]:
        from bids_sparsefod.preparation.calibration.estimation import calibrate

        scan = store.load(self.inputs.scan_file, MaskedScan)
        noise_file = self.optional("noise_file")
        noise = load_noise_map(noise_file, scan) if noise_file else self.optional("sigma")
        calibration = calibrate(scan, response=self.optional("response"), noise=noise, compute=self.compute)
        self.warn(calibration.warnings)
        response = calibration.response
        self.say(f"SNR {calibration.snr:.1f}, response {response.axial:.2e},{response.radial:.2e} mm^2/s")
        return {"calibration_file": self.store(calibration, "calibration")}
