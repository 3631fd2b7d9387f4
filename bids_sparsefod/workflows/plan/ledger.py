"""Which of a scan's methods are still to run, going by the records in the output folder."""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_sparsefod import __version__
from bids_sparsefod.errors import CannotWriteError, SparseFODError, naming
from bids_sparsefod.io.derivatives.export_formats import TRACTS
from bids_sparsefod.io.derivatives.records import RESPONSE_ONLY, Record, read_record, write_record
from bids_sparsefod.io.dwi.phase_encoding import read_sidecars
from bids_sparsefod.io.files.digests import digest_file, digest_values
from bids_sparsefod.io.tracts.results import is_tract_output, with_tract_warnings
from bids_sparsefod.methods.choice import choose_method, weights_digest
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.reports.pages.subject import refresh_subject
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.workflows.plan.job import ImageJob, Job
from bids_sparsefod.workflows.plan.lasting_fix import describe_fix

_OF_TRACTS = {"atlas", "tract_report", TRACTS}  # the extras that need only a method's images, and not its fit


@dataclass(frozen=True)
class ScanPlan:
    """What is left to do for one scan.

    Attributes
    ----------
    input_digest : str
        Stands for the version, and for the content of every file that is read before the fit.
    pending : tuple of Record
        For each method that has to run, the record to finish. If it has a sidecar, only its tracts are left to do.
    standing : tuple of str
        The methods whose results are there already.
    """

    job: Job
    input_digest: str
    pending: tuple[Record, ...]
    standing: tuple[str, ...]

    @property
    def to_fit(self) -> list[Record]:
        """The pending records whose results will be replaced. The others stand, whatever becomes of their tracts."""
        return [record for record in self.pending if not record.sidecar]


def plan_scan(job: Job) -> ScanPlan:
    """Compare a job with what the output folder holds. Nothing is written."""
    digest = _digest_inputs(job)
    records = {method: _pending_record(job, method, digest) for method in job.methods}
    standing = tuple(method for method, record in records.items() if record is None)
    return ScanPlan(job, digest, tuple(filter(None, records.values())), standing)


def blank_record(job: Job, method: str) -> Record:
    """Return the record of a run of which nothing is known yet."""
    bids_dir, destination = job.options.bids_dir, job.destination
    source = job.source.relative_to(bids_dir) if bids_dir and job.source.is_relative_to(bids_dir) else job.source
    return Record(destination.subject, destination.stem, source.as_posix(), method)


def stored_record(job: Job, method: str) -> Record | None:
    """Return what the output folder says of a method on a scan."""
    return read_record(blank_record(job, method).path(job.options.output_dir))


def stored_warnings(job: Job, method: str) -> tuple[str, ...]:
    """Return the warnings of a method's result on a scan, and of its tracts."""
    record = stored_record(job, method)
    return tuple(with_tract_warnings(job.options.output_dir, record).sidecar["Warnings"]) if record else ()


def record_failure(job: Job, methods: Iterable[str], error: SparseFODError) -> None:
    """Record a failure, and show it on the subject's page. A result that stands keeps its record."""
    output_dir, message = job.options.output_dir, str(naming(error, job.source))
    for method in methods:
        record = stored_record(job, method) or blank_record(job, method)
        if not record.stands(output_dir):
            # On a full disk this fails as the run did, and the first failure is the one to tell.
            with contextlib.suppress(CannotWriteError):
                write_record(replace(record, status="failed", error=message, sidecar={}), output_dir)
    if not job.options.no_report:
        refresh_subject(output_dir, job.destination.subject)


def _digest_inputs(job: Job) -> str:
    options = job.options
    if isinstance(job, ImageJob):
        files = job.files
        paths = [path for part in files.parts for path in part.paths]
        paths += [files.mask] if files.mask and options.mask == "auto" else []
        paths += [files.confounds] if files.confounds and os.access(files.confounds, os.R_OK) else []
        of_field = [path for each in files.fieldmaps for path in each.paths]
        sidecars = [read_sidecars(path) for path in (*files.images, *of_field)]
        paths += [path for path in of_field if os.access(path, os.R_OK)]  # One that is missing is only warned of.
        facts = [files.from_qsiprep, files.preprocessed, len(files.warnings), sidecars]
    else:
        from bids_sparsefod.io.kspace.volumes import gradient_files

        paths, facts = [str(path) for path in (job.source, *gradient_files(job.source)) if path.exists()], []
    flags = options.shaping("fibres" if isinstance(job, ImageJob) else "tensor")
    flag_files = {name: digest_file(value) for name, value in flags.items() if isinstance(value, Path)}
    contents = [digest_file(path, Compute(job.budget.threads)) for path in paths]
    return digest_values(__version__, contents, facts, flag_files)


def _pending_record(job: Job, method: str, input_digest: str) -> Record | None:
    extras = _extras(job, method) | ({"bvec_fix": fix} if (fix := describe_fix(job)) else {})
    record = replace(blank_record(job, method), fingerprint=_fingerprint(job, method, input_digest), extras=extras)
    earlier = stored_record(job, method)
    if not (earlier and earlier.fingerprint == record.fingerprint and earlier.stands(job.options.output_dir)):
        return record
    if job.options.atlas and earlier.extras.get("atlas") != record.extras.get("atlas"):
        earlier = _without_tracts(earlier)
    lacking = {key for key, value in record.extras.items() if earlier.extras.get(key) != value}
    if not (lacking or job.options.force):
        return None
    # The fit will be the same, so exports and scores that this run does not ask for remain true.
    record = replace(record, extras=earlier.extras | record.extras, outputs=earlier.outputs)
    return record if job.options.force or lacking - _OF_TRACTS else replace(record, sidecar=earlier.sidecar)


def _without_tracts(record: Record) -> Record:
    extras = {key: value for key, value in record.extras.items() if key not in _OF_TRACTS}
    outputs = {name: size for name, size in record.outputs.items() if not is_tract_output(name)}
    return replace(record, extras=extras, outputs=outputs)


def _fingerprint(job: Job, method: str, input_digest: str) -> str:
    family, settings, weights = "fibres", None, None
    if method != RESPONSE_ONLY:
        row, settings = choose_method(method, job.options.settings[method])
        family, weights = row.family, weights_digest(method, job.options.settings[method])
    flags = job.options.shaping(family)
    by_content = {name: digest_file(value) if isinstance(value, Path) else value for name, value in flags.items()}
    return digest_values(input_digest, by_content, settings, weights)


def _extras(job: Job, method: str) -> dict[str, Any]:
    """Return what is asked for beside the method's images, as JSON values."""
    options = job.options
    if method == RESPONSE_ONLY:
        return {}
    exports, target = options.exports(METHODS[method].family), options.target
    wanted = {
        "report": not options.no_report,
        "undersample": list(options.undersample),
        "reference": job.reference and digest_file(job.reference),
        **dict.fromkeys(exports, True),
        "dwi": "dwi" in exports and (digest_file(target) if isinstance(target, Path) else target),
    }
    if options.atlas and METHODS[method].family == "fibres":
        from bids_sparsefod.io.tracts.atlas import atlas_digest

        wanted |= {"atlas": atlas_digest(options.atlas), "tract_report": not options.no_report}
    return {key: value for key, value in wanted.items() if value}
