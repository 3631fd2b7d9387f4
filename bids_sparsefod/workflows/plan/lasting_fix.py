"""A scan's ``--bvec-fix`` lasts, so that repeating a study's command does not replace its fit by a mirrored one."""

import logging
from dataclasses import replace

from bids_sparsefod.io.derivatives.records import read_records
from bids_sparsefod.io.files.digests import digest_file, digest_values
from bids_sparsefod.workflows.plan.job import ImageJob, Job
from bids_sparsefod.workflows.plan.options import NO_FIX

logger = logging.getLogger(__name__)


def describe_fix(job: Job) -> dict[str, str] | None:
    """Return what a record keeps of a job's fix: its steps, and a digest of the gradient files that needed them."""
    if not (job.options.bvec_fix and isinstance(job, ImageJob)):
        return None
    return {"steps": job.options.bvec_fix, "gradients": _digest_gradients(job)}


def with_lasting_fix(job: Job) -> Job:
    """Return the job with the fix of its scan's latest run, unless it gives another or withdraws that one."""
    options = job.options
    if options.bvec_fix:
        return _with_fix(job, "") if options.bvec_fix == NO_FIX else job
    records = [
        each for each in read_records(options.output_dir, job.destination.subject) if each.stem == job.destination.stem
    ]
    latest = max(records, key=lambda record: record.path(options.output_dir).stat().st_mtime_ns, default=None)
    if not (latest and isinstance(job, ImageJob) and (fix := latest.extras.get("bvec_fix"))):
        return job
    name, steps = job.source.name, fix["steps"]
    if fix["gradients"] != _digest_gradients(job):
        logger.info("%s: its gradient files have changed, so its earlier --bvec-fix %s is dropped", name, steps)
        return job
    logger.info("%s: keeping its earlier --bvec-fix %s; --bvec-fix %s withdraws it", name, steps, NO_FIX)
    return _with_fix(job, steps)


def _with_fix(job: Job, steps: str) -> Job:
    return replace(job, options=replace(job.options, bvec_fix=steps))


def _digest_gradients(job: ImageJob) -> str:
    paths = (path for part in job.files.parts for path in (part.bvec, part.world_table) if path)
    return digest_values([digest_file(path) for path in paths], job.options.bvec_convention)
