"""Drawing one result's figures, and putting a subject's page together."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from bids_sparsefod.interfaces.base import Sink, StepInputSpec, WrittenOutputSpec
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.files import store
from bids_sparsefod.io.files.nifti_reader import load_image
from bids_sparsefod.io.files.tables import read_table
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.model.kspace.samples import Sampling
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.damage.screening import OutlierMap
from bids_sparsefod.reports.figures.pieces import write_piece


class _DrawFiguresInputSpec(StepInputSpec):
    out_file = traits.Str(mandatory=True, desc="where to keep the figures")
    sidecar_file = File(exists=True, mandatory=True, desc="the keys that the method's sidecars share")
    maps_file = File(exists=True, mandatory=True, desc="stored Maps")
    scan_file = File(exists=True, desc="stored MaskedScan; a tensor method has none")
    calibration_file = File(exists=True, desc="stored Calibration")
    b0_file = File(exists=True, desc="the mean b=0 image of the whole grid, to show what the mask leaves out")
    outliers_file = File(exists=True, desc="stored OutlierMap")
    aligned_file = File(exists=True, desc="stored CheckedScan, with its motion")
    recovered_file = File(exists=True, desc="stored MaskedScan that a signal method recovered")
    sampling_file = File(exists=True, desc="stored Sampling of k-space")
    evaluation_files = traits.List(File(exists=True), desc="files with a table of scores against a reference")
    undersampling_files = traits.List(File(exists=True), desc="files with a table of scores by number of directions")


class DrawFigures(Sink):
    """Draw everything that a subject's page shows of one method on one scan."""

    input_spec, output_spec = _DrawFiguresInputSpec, WrittenOutputSpec

    def _run_step(self) -> dict[str, Any]:
        from bids_sparsefod.reports.figures.selection import Evidence, draw_piece

        b0_file = self.optional("b0_file")
        evidence = Evidence(
            maps=self._stored("maps_file", Maps),
            b0=load_image(b0_file)[0] if b0_file else None,
            scan=self._stored("scan_file", MaskedScan),
            calibration=self._stored("calibration_file", Calibration),
            recovered=self._stored("recovered_file", MaskedScan),
            sampling=self._stored("sampling_file", Sampling),
            outliers=self._stored("outliers_file", OutlierMap),
            aligned=self._stored("aligned_file", CheckedScan),
            scores=self._table("evaluation_files"),
            undersampling=self._table("undersampling_files"),
        )
        write_piece(draw_piece(evidence, self.compute), read_json(self.inputs.sidecar_file), Path(self.inputs.out_file))
        return {"out_files": [self.inputs.out_file]}

    def _stored(self, name: str, kind: type) -> Any:
        path = self.optional(name)
        return store.load(path, kind) if path else None

    def _table(self, name: str) -> list[dict[str, str]]:
        return [row for path in self.optional(name) or () if path.endswith(".tsv") for row in read_table(path)]


class _SubjectReportInputSpec(StepInputSpec):
    output_dir = Directory(mandatory=True, desc="the derivatives' folder")
    subject = traits.Str(mandatory=True, desc='the label, without "sub-"')
    page = traits.Bool(True, usedefault=True, desc="write the page, and not only the citation files")
    after = traits.Any(desc="anything that must be done first")


class _SubjectReportOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="the page")


class SubjectReport(Sink):
    """Write ``sub-X.html`` and ``logs/CITATION.*`` from all the subject's records and figures, of any run."""

    input_spec, output_spec = _SubjectReportInputSpec, _SubjectReportOutputSpec

    def _run_step(self) -> dict[str, Any]:
        from bids_sparsefod.reports.pages.subject import update_subject

        page = update_subject(Path(self.inputs.output_dir), self.inputs.subject, page=self.inputs.page)
        return {"out_file": str(page)} if page else {}
