"""Which of a scan's methods are still to run, going by the records in the output folder."""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from bids_sparsefod import __version__
from bids_sparsefod.errors import CannotWriteError, SparseFODError
from bids_sparsefod.io.derivatives.records import RESPONSE_ONLY, Record, read_record, write_record
from bids_sparsefod.io.files.digests import digest_file, digest_values
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.workflows.job import Job


@dataclass(frozen=True)
class Outcome:
    """How one method on one scan ended in this run."""

    job: Job
    method: str
    status: Literal["finished", "skipped", "submitted", "failed"]
    error: SparseFODError | None = None
    warnings: tuple[str, ...] = ()


def digest_inputs(job: Job) -> str:
    """Return a digest of the version, of the content of every file that is read, and of how it is to be read."""
    options = job.options
    if isinstance(job.scan, Path):
        from bids_sparsefod.io.kspace.volumes import gradient_files

        paths = [str(path) for path in (job.scan, *gradient_files(job.scan)) if path.exists()]
        facts: list[Any] = []
    else:
        paths = [path for part in job.scan.parts for path in part.paths]
        paths += [job.scan.mask] if job.scan.mask and options.mask == "auto" else []
        facts = [job.scan.from_qsiprep, job.scan.preprocessed, len(job.scan.warnings)]
    mask = digest_file(options.mask_file) if options.mask_file else options.mask
    return digest_values(__version__, [digest_file(path) for path in paths], facts, mask, options.gradients)


def blank_record(job: Job, method: str) -> Record:
    """Return the record of a run of which nothing is known yet."""
    bids_dir, destination = job.options.bids_dir, job.destination
    source = job.source.relative_to(bids_dir) if bids_dir and job.source.is_relative_to(bids_dir) else job.source
    return Record(destination.subject, destination.stem, source.as_posix(), method)


def stored_record(job: Job, method: str) -> Record | None:
    """Return what the output folder says of a method on a scan."""
    return read_record(blank_record(job, method).path(job.options.output_dir))


def start(job: Job, method: str, input_digest: str, *, force: bool) -> Record | None:
    """Record that a run has started and return the record to finish, or return None if its results already stand."""
    output_dir = job.options.output_dir
    record = replace(
        blank_record(job, method), fingerprint=_fingerprint(job, method, input_digest), extras=_extras(job, method)
    )
    earlier = stored_record(job, method)
    if earlier and earlier.fingerprint == record.fingerprint and earlier.stands(output_dir):
        if not force and all(earlier.extras.get(key) == value for key, value in record.extras.items()):
            return None
        # The fit will be the same, so exports and scores that this run does not ask for remain true.
        record = replace(record, extras=earlier.extras | record.extras, outputs=earlier.outputs)
    if earlier and earlier.status == "started":
        job.destination.remove_partial_files(method)
    write_record(replace(record, outputs=earlier.outputs if earlier else {}), output_dir)
    return record


def done(job: Job, method: str, status: Literal["finished", "skipped"]) -> Outcome:
    """Return the outcome of a finished run. Its warnings come from the record, wherever and whenever its nodes ran."""
    record = stored_record(job, method)
    return Outcome(job, method, status, warnings=tuple(record.sidecar.get("Warnings", ())) if record else ())


def fail(job: Job, method: str, error: SparseFODError) -> Outcome:
    """Record a failure, for the report and the group level. A result that still stands keeps its record."""
    record = stored_record(job, method) or blank_record(job, method)
    if not record.stands(job.options.output_dir):
        # On a full disk this fails as the run did, and the first failure is the one to tell.
        with contextlib.suppress(CannotWriteError):
            write_record(replace(record, status="failed", error=str(error), sidecar={}), job.options.output_dir)
    return Outcome(job, method, "failed", error)


def _fingerprint(job: Job, method: str, input_digest: str) -> str:
    options = job.options
    if method == RESPONSE_ONLY:
        return digest_values(input_digest, options.response)
    row, settings = choose_method(method, options.methods[method])
    target = options.resample_to if row.family == "signal" else None
    target_digest = digest_file(target) if isinstance(target, Path) else target
    return digest_values(input_digest, options.response, settings, target_digest)


def _extras(job: Job, method: str) -> dict[str, Any]:
    """Return what is asked for beside the method's images, as JSON values."""
    options = job.options
    if method == RESPONSE_ONLY:
        return {}
    wanted = {
        "report": options.report,
        "undersample": list(options.undersample),
        "reference": job.reference and digest_file(job.reference),
        **dict.fromkeys(options.exports, True),
    }
    return {key: value for key, value in wanted.items() if value}
