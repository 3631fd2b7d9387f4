"""The steps around the scans in a dataset's graph. The command, which holds locks, does the same outside its graph."""

import logging
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from bids_sparsefod.errors import MissingInputError, SparseFODError
from bids_sparsefod.interfaces.base import Sink, StepInputSpec
from bids_sparsefod.io.derivatives.destinations import Destination
from bids_sparsefod.io.derivatives.output_tree import describe_dataset
from bids_sparsefod.io.derivatives.records import Record, read_record, start_record
from bids_sparsefod.io.tracts.results import with_tract_warnings
from bids_sparsefod.reports.pages.subject import refresh_subject

logger = logging.getLogger(__name__)

RESULT_FIELDS = ("source_files", "methods", "peaks_files", "fod_files", "mask_files")


class _OutputInputSpec(StepInputSpec):
    output_dir = Directory(mandatory=True, desc="the derivatives' folder")


class _DescribeDatasetInputSpec(_OutputInputSpec):
    bids_dir = Directory(exists=True, mandatory=True, desc="the input dataset")


class DescribeDataset(Sink):
    """Write the output folder's ``dataset_description.json`` and ``.bidsignore``."""

    input_spec, output_spec = _DescribeDatasetInputSpec, TraitedSpec

    def _run_step(self) -> dict[str, Any]:
        describe_dataset(Path(self.inputs.output_dir), Path(self.inputs.bids_dir))
        return {}


class _StartRecordsInputSpec(_OutputInputSpec):
    destination = traits.Instance(Destination, mandatory=True)
    records = traits.List(traits.Instance(Record), mandatory=True, desc="one for each method that will run")
    input_digest = traits.Str(mandatory=True, desc="handed on, so that the scan's steps wait for this one")


class _StartRecordsOutputSpec(TraitedSpec):
    input_digest = traits.Str()


class StartRecords(Sink):
    """Record that the runs of some methods on a scan have started."""

    input_spec, output_spec = _StartRecordsInputSpec, _StartRecordsOutputSpec

    def _run_step(self) -> dict[str, Any]:
        for record in self.inputs.records:
            start_record(record, self.inputs.destination, Path(self.inputs.output_dir))
        return {"input_digest": self.inputs.input_digest}


class _RefuseInputSpec(StepInputSpec):
    refusal = traits.Instance(SparseFODError, mandatory=True)


class Refuse(Sink):
    """Fail for a scan that cannot be used, so that the run ends in an error while the other scans go on."""

    input_spec, output_spec = _RefuseInputSpec, TraitedSpec

    def _run_step(self) -> dict[str, Any]:
        raise self.inputs.refusal


class _ListResultsInputSpec(_OutputInputSpec):
    runs = traits.List(traits.Any, usedefault=True, desc="each scan's file and destination, with a method's record")
    pages = traits.Bool(True, usedefault=True, desc="write the pages that skipped scans have lost")
    after = traits.Any(desc="anything that must be done first")


class _ListResultsOutputSpec(TraitedSpec):
    source_files = traits.List(traits.Str)
    methods = traits.List(traits.Str)
    peaks_files = traits.List(traits.Either(None, File(exists=True)))
    fod_files = traits.List(traits.Either(None, File(exists=True)))
    mask_files = traits.List(File(exists=True))


class ListResults(Sink):
    """List the main images of each scan and method, of this run or an earlier one, and log their warnings."""

    input_spec, output_spec = _ListResultsInputSpec, _ListResultsOutputSpec

    def _run_step(self) -> dict[str, Any]:
        rows = [self._row(*run) for run in self.inputs.runs]
        if self.inputs.pages:
            for subject in sorted({record.subject for _, _, record in self.inputs.runs}):
                refresh_subject(Path(self.inputs.output_dir), subject)
        return {field: [row[column] for row in rows] for column, field in enumerate(RESULT_FIELDS)}

    def _row(self, source: Path, destination: Destination, run: Record) -> tuple[str | None, ...]:
        output_dir = Path(self.inputs.output_dir)
        record = read_record(run.path(output_dir))
        if record is None or not record.stands(output_dir):
            raise MissingInputError(
                f"The results of {run.method} on {source} have gone since the graph was built. Build it again."
            )
        for warning in with_tract_warnings(output_dir, record).sidecar["Warnings"]:
            logger.warning("%s: %s", source.name, warning)
        written = {output_dir / name for name in record.outputs}
        images = (destination.map_path(run.method, param, ".nii.gz") for param in ("peaks", "fod"))
        mask = destination.described_path("brain", "mask.nii.gz")
        return str(source), run.method, *(str(path) if path in written else None for path in images), str(mask)
