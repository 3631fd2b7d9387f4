"""The steps that write a scan's results: images with their sidecars, the response alone, and the record."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from bids_sparsefod.interfaces.base import (
    MethodInputSpec,
    PlacedInputSpec,
    Sink,
    StepInputSpec,
    Writer,
    WrittenOutputSpec,
)
from bids_sparsefod.io.derivatives.geometry import write_confounds, write_field
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.output_tree import source_uris
from bids_sparsefod.io.derivatives.records import Record, finish_record
from bids_sparsefod.io.derivatives.sidecars import InputNotes, describe_result, describe_scan
from bids_sparsefod.io.derivatives.writing import write_maps, write_mask, write_recovered
from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.responses import write_response
from bids_sparsefod.io.files import store
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.reports.quality.summary import summarise_maps

_RESULT_LISTS = tuple(
    f"{kind}_files"
    for kind in ("derivative", "report", "export", "prediction", "alignment", "evaluation", "undersampling", "tract")
)


class _WriterInputSpec(PlacedInputSpec):
    notes_file = File(exists=True, desc="from LoadScan")
    calibration_file = File(exists=True, desc="from Calibrate")
    aligned_file = File(exists=True, desc="the checked_file of AlignScan, for the table of motion and the field")
    bids_dir = Directory(exists=True, desc="the dataset to which sources are relative")
    output_dir = Directory(desc="the dataset whose description names the folders of other sources")


class _WriterOutputSpec(WrittenOutputSpec):
    sidecar_file = File(exists=True, desc="the keys that the sidecars share")
    mask_file = File(exists=True, desc="the mask that was used")


class _Writer(Writer):
    """What the two writers share."""

    def _describe_scan(self, n_voxels: int) -> dict[str, Any]:
        notes_file, calibration_file = map(self.optional, ("notes_file", "calibration_file"))
        notes = store.load(notes_file, InputNotes) if notes_file else InputNotes()
        bids_dir, output_dir = (path and Path(path) for path in map(self.optional, ("bids_dir", "output_dir")))
        facts = dict(notes.facts)
        if Path(facts.get("Mask", "")).is_absolute():
            (facts["Mask"],) = source_uris([facts["Mask"]], bids_dir, output_dir)
        sources = source_uris(notes.sources or filter(None, [self.optional("source")]), bids_dir, output_dir)
        notes = replace(notes, sources=tuple(sources), facts=facts)
        return describe_scan(notes, store.load(calibration_file, Calibration) if calibration_file else None, n_voxels)

    def _write_geometry(self, sidecar: dict[str, Any]) -> list[Path]:
        checked = store.load(path, CheckedScan) if (path := self.optional("aligned_file")) else None
        if checked is None or checked.motion is None:
            return []
        return write_confounds(checked, checked.motion, self.destination) + write_field(
            checked, sidecar, self.destination
        )

    def _outputs_of(self, paths: list[Path], sidecar: dict[str, Any]) -> dict[str, Any]:
        return {
            "out_files": [str(path) for path in paths],
            "sidecar_file": str(write_json(sidecar, self.folder / "sidecar.json")),
            "mask_file": str(self.destination.described_path("brain", "mask.nii.gz")),
        }


class _WriteDerivativesInputSpec(MethodInputSpec, _WriterInputSpec):
    maps_file = File(exists=True, mandatory=True, desc="the method's images")
    recovered_file = File(exists=True, desc="the scan that a ridgelet or harmonic method recovered")


class _WriteDerivativesOutputSpec(_WriterOutputSpec):
    peaks_file = File(exists=True, desc="the peaks, if the method has them")
    fod_file = File(exists=True, desc="the FOD, if the method has one")
    density_file = File(exists=True, desc="the fibre density, if the method has one")


class WriteDerivatives(_Writer):
    """Write a method's images as NIfTI on the scan's grid, each with its sidecar.

    Examples
    --------
    After the example of ``MapFibres``:

    >>> from bids_sparsefod.interfaces import WriteDerivatives
    >>> step = WriteDerivatives(method="nnls", maps_file="maps.arrays", source="sub-01_dwi.nii.gz")
    >>> step.run().outputs.fod_file
    '.../sub-01_model-nnls_param-fod_dwimap.nii.gz'
    """

    input_spec, output_spec = _WriteDerivativesInputSpec, _WriteDerivativesOutputSpec

    def _run_step(self) -> dict[str, Any]:
        method, settings = choose_method(self.inputs.method, self.inputs.settings)
        maps, destination = store.load(self.inputs.maps_file, Maps), self.destination
        scan_keys = self._describe_scan(int(maps.mask.sum()))
        sidecar = describe_result(scan_keys, method, settings, maps)
        logged = scan_keys["Warnings"] if self.optional("calibration_file") else []  # by LoadScan and Calibrate
        self.warn(text for text in sidecar["Warnings"] if text not in logged)
        sidecar["Quality"] = summarise_maps(maps)
        paths = write_mask(maps, sidecar, destination) + self._write_geometry(sidecar)
        paths += write_maps(maps, method.name, sidecar, destination, self.compute)
        if recovered_file := self.optional("recovered_file"):
            paths += write_recovered(store.load(recovered_file, MaskedScan), method.name, sidecar, destination)
        named = {param: destination.map_path(method.name, param, ".nii.gz") for param in ("peaks", "fod", "density")}
        return self._outputs_of(paths, sidecar) | {
            f"{p}_file": str(named[p]) for p in named.keys() & maps.images.keys()
        }


class _WriteResponseInputSpec(_WriterInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="from LoadScan")
    calibration_file = File(exists=True, mandatory=True, desc="from Calibrate")


class WriteResponse(_Writer):
    """Write a scan's mask, and its response as a file that ``--response`` takes."""

    input_spec, output_spec = _WriteResponseInputSpec, _WriterOutputSpec

    def _run_step(self) -> dict[str, Any]:
        scan, destination = store.load(self.inputs.scan_file, MaskedScan), self.destination
        response = store.load(self.inputs.calibration_file, Calibration).response
        sidecar = self._describe_scan(len(scan))
        provenance = {key: value for key, value in sidecar.items() if key != "FormatVersion"}
        paths = write_mask(scan, sidecar, destination) + self._write_geometry(sidecar)
        paths.append(write_response(response, f"{destination.prefix}_response.json", **provenance))
        return self._outputs_of(paths, sidecar)


class _FinishRecordInputSpec(StepInputSpec):
    output_dir = Directory(mandatory=True)
    record = traits.Instance(Record, mandatory=True, desc="the run, with those earlier outputs that still hold")
    sidecar_file = File(exists=True, desc="from the method's writer, unless the record has its sidecar")
    derivative_files = traits.List(File(exists=True))
    report_files = traits.List(File(exists=True))
    export_files = traits.List(File(exists=True))
    prediction_files = traits.List(File(exists=True))
    alignment_files = traits.List(File(exists=True))
    evaluation_files = traits.List(File(exists=True))
    undersampling_files = traits.List(File(exists=True))
    tract_files = traits.List(File(exists=True))


class _FinishRecordOutputSpec(TraitedSpec):
    record_file = File(exists=True)


class FinishRecord(Sink):
    """Record that a method's run on a scan is complete."""

    input_spec, output_spec = _FinishRecordInputSpec, _FinishRecordOutputSpec

    def _run_step(self) -> dict[str, Any]:
        record = replace(self.inputs.record, sidecar=self.inputs.record.sidecar or read_json(self.inputs.sidecar_file))
        written = [Path(path) for name in _RESULT_LISTS for path in self.optional(name) or ()]
        return {"record_file": str(finish_record(record, written, Path(self.inputs.output_dir)))}
