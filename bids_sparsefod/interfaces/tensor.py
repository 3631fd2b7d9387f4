"""The steps of the k-space methods: check, fit, and the maps made of the fit."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from bids_sparsefod.interfaces.base import MethodInputSpec, Step, StepInputSpec
from bids_sparsefod.io.derivatives.sidecars import InputNotes, describe_acquisition
from bids_sparsefod.io.dwi.masks import load_mask
from bids_sparsefod.io.dwi.scan_files import GradientSettings
from bids_sparsefod.io.files import store
from bids_sparsefod.io.files.nifti_reader import Grid
from bids_sparsefod.io.kspace.reader import read_kspace
from bids_sparsefod.io.kspace.tensor_maps import tensor_maps
from bids_sparsefod.io.kspace.volumes import gradient_files
from bids_sparsefod.model.kspace.fit import TensorFit
from bids_sparsefod.preparation.brain_mask import automatic_mask


class _KSpaceInputSpec(StepInputSpec):
    kspace_file = File(exists=True, mandatory=True, desc="an ISMRMRD file")
    gradients = traits.Dict(traits.Str, traits.Any, usedefault=True, desc="how to read the gradient table")
    input_digest = traits.Str(desc="a digest of the files' content; Nipype itself goes by sizes and dates")


class _CheckKSpaceInputSpec(_KSpaceInputSpec):
    mask_file = File(exists=True, desc="a mask that must suit the scan")


class _CheckKSpaceOutputSpec(TraitedSpec):
    kspace_file = File(exists=True, desc="the same file, once it has passed")
    sampling_file = File(exists=True, desc="which lines were acquired")
    notes_file = File(exists=True, desc="how the scan was read, for the sidecars")


class CheckKSpace(Step):
    """Read an ISMRMRD file's headers, and refuse what cannot be used.

    Examples
    --------
    After ``sparsefod simulate study --shape 16 16 4`` and ``sparsefod simulate raw --kspace study``:

    >>> from bids_sparsefod.interfaces import CheckKSpace
    >>> step = CheckKSpace(kspace_file="raw/sourcedata/sub-01/dwi/sub-01_dwi.h5")
    >>> step.run().outputs.sampling_file
    '.../sampling.arrays'
    """

    input_spec, output_spec = _CheckKSpaceInputSpec, _CheckKSpaceOutputSpec

    def _run_step(self) -> dict[str, Any]:
        path, mask_file = Path(self.inputs.kspace_file), self.optional("mask_file")
        kspace = read_kspace(path, GradientSettings(**self.inputs.gradients))
        if mask_file:
            load_mask(mask_file, Grid(kspace.shape, kspace.affine))
        sources = [path, *filter(Path.exists, gradient_files(path)), *filter(None, [mask_file])]
        convention = {"SystemVendor": kspace.vendor or None, "SamplesConjugated": kspace.conjugated}
        notes = InputNotes(tuple(map(str, sources)), describe_acquisition(kspace.sampling.acquisition) | convention)
        return {
            "kspace_file": str(path),
            "sampling_file": self.store(kspace.sampling, "sampling"),
            "notes_file": self.store(notes, "notes"),
        }


class _FitTensorsInputSpec(MethodInputSpec, _KSpaceInputSpec):
    pass


class _FitTensorsOutputSpec(TraitedSpec):
    fit_file = File(exists=True, desc="the tensors and S0 on the whole grid")


class FitTensors(Step):
    """Fit tensors to an ISMRMRD file, as in ``FitTensors(method="mbjsc", kspace_file=...)``.

    Examples
    --------
    After ``sparsefod simulate study --shape 16 16 4`` and ``sparsefod simulate raw --kspace study``:

    >>> from bids_sparsefod.interfaces import FitTensors
    >>> step = FitTensors(method="mb", kspace_file="raw/sourcedata/sub-01/dwi/sub-01_dwi.h5")
    >>> step.run().outputs.fit_file
    '.../fit.arrays'
    """

    input_spec, output_spec = _FitTensorsInputSpec, _FitTensorsOutputSpec

    def _run_step(self) -> dict[str, Any]:
        method, settings = self.chosen_method("tensor")
        kspace = read_kspace(self.inputs.kspace_file, GradientSettings(**self.inputs.gradients))
        self.say(f"fitting {kspace.shape[2]} slices at R = {kspace.sampling.acceleration:.2g} with {method.name}")
        return {"fit_file": self.store(method.fit(kspace, settings, self.compute), "fit")}


class _MapTensorsInputSpec(StepInputSpec):
    fit_file = File(exists=True, mandatory=True, desc="from FitTensors")
    mask = traits.Enum("auto", "none", usedefault=True, desc="what to do without a mask_file")
    mask_file = File(exists=True, desc="the voxels to keep, on any grid")
    input_digest = traits.Str(desc="a digest of the mask's content")


class _MapTensorsOutputSpec(TraitedSpec):
    maps_file = File(exists=True, desc="tensor, FA, MD, V1 and S0, for WriteDerivatives")


class MapTensors(Step):
    """Mask a fit, and derive FA, MD and the principal direction.

    Examples
    --------
    After the example of ``FitTensors``:

    >>> from bids_sparsefod.interfaces import MapTensors
    >>> step = MapTensors(fit_file="fit.arrays", mask="none")
    >>> step.run().outputs.maps_file
    '.../maps.arrays'
    """

    input_spec, output_spec = _MapTensorsInputSpec, _MapTensorsOutputSpec

    def _run_step(self) -> dict[str, Any]:
        fit = store.load(self.inputs.fit_file, TensorFit)
        return {"maps_file": self.store(tensor_maps(fit, *self._mask(fit)), "maps")}

    def _mask(self, fit: TensorFit) -> tuple[np.ndarray, tuple[str, ...]]:
        if mask_file := self.optional("mask_file"):
            return load_mask(mask_file, Grid(fit.s0.shape, fit.affine))
        if self.inputs.mask == "none":
            return np.ones(fit.s0.shape, bool), ()
        return automatic_mask(fit.s0, fit.weighted_mean, fit.affine), ()
