"""What is refused about a scan before any heavy work, and how large the scan is."""

import logging
import math
from dataclasses import replace

from bids_sparsefod.errors import SparseFODError, explain, naming
from bids_sparsefod.io.derivatives.records import RESPONSE_ONLY
from bids_sparsefod.io.dwi.checking import CheckedScan, check_scan
from bids_sparsefod.io.dwi.masks import load_mask
from bids_sparsefod.io.files.nifti_reader import Grid, load_peaks
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.workflows.plan.budget import Budget
from bids_sparsefod.workflows.plan.job import ImageJob, Job
from bids_sparsefod.workflows.plan.lasting_fix import with_lasting_fix

logger = logging.getLogger(__name__)

Refusals = dict[str, SparseFODError]  # by the method's name


def check_job(job: Job) -> tuple[Job, Refusals]:
    """Return the job with its size and only the methods that can run on it, and why the others cannot."""
    try:
        job = with_lasting_fix(job)
        if not isinstance(job, ImageJob):
            return replace(job, budget=_check_kspace(job)), {}
        checked = check_scan(job.files, job.options.gradients, str(job.options.mask))
        if job.reference and RESPONSE_ONLY not in job.methods:
            load_peaks(job.reference, checked.grid)
    except Exception as error:  # However strange a file is, it must not stop the other scans.
        logger.debug("%s was refused.", job.source, exc_info=True)
        return replace(job, methods=()), dict.fromkeys(job.methods, naming(explain(error), job.source))
    refusals = {}
    for method in job.methods:
        try:
            _check_method(job, checked, method)
        except SparseFODError as error:
            refusals[method] = naming(error, job.source)
    methods = tuple(method for method in job.methods if method not in refusals)
    budget = Budget(n_voxels=checked.n_voxels, n_volumes=len(checked.acquisition))
    return replace(job, methods=methods, budget=budget), refusals


def _check_kspace(job: Job) -> Budget:
    from bids_sparsefod.io.kspace.reader import read_kspace

    kspace = read_kspace(job.source, job.options.gradients)
    if job.options.mask_file:
        load_mask(job.options.mask_file, Grid(kspace.shape, kspace.affine))
    return Budget(n_voxels=math.prod(kspace.shape), n_volumes=len(kspace.sampling.acquisition))


def _check_method(job: Job, checked: CheckedScan, method: str) -> None:
    options = job.options
    if method == RESPONSE_ONLY:
        return
    family = METHODS[method].family
    if family == "signal":
        from bids_sparsefod.model.signal.resampling import check_shells

        check_shells(checked.acquisition)
    if family == "signal" or "dwi" in options.exports(family):
        from bids_sparsefod.io.dwi.targets import target_directions

        target_directions(options.target, checked.grid.affine, checked.convention)
    if options.undersample:
        from bids_sparsefod.evaluation.undersampling import check_counts

        check_counts(checked.acquisition, options.undersample, method)
