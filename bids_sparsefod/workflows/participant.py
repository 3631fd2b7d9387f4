"""The app's graph for a whole dataset, for anyone to run or to build on."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from bids_sparsefod.errors import SparseFODError, UsageError
from bids_sparsefod.interfaces.dataset import RESULT_FIELDS, DescribeDataset, ListResults, Refuse, StartRecords
from bids_sparsefod.methods.base import absolute_path
from bids_sparsefod.workflows.base import identity_node, into, same, step_node, step_nodes
from bids_sparsefod.workflows.plan.budget import Resources
from bids_sparsefod.workflows.plan.checks import check_job
from bids_sparsefod.workflows.plan.job import Job
from bids_sparsefod.workflows.plan.ledger import ScanPlan, blank_record, plan_scan, record_failure
from bids_sparsefod.workflows.plan.options import FLAGS, Options, read_options
from bids_sparsefod.workflows.plan.selection import check_folders, find_jobs
from bids_sparsefod.workflows.scan import init_scan_wf, method_wf_name, write_graph

# What the caller does in place of the flags that concern running a graph, and not building one.
_LEFT_TO_THE_CALLER = {
    "use_plugin": "Give the plugin to the graph's run().",
    "verbose": 'Set the level of the loggers "bids_sparsefod" and "nipype".',
}


def init_participant_wf(
    *,
    bids_dir: Path | str,
    output_dir: Path | str,
    participant_label: Sequence[str] | str | None = None,
    name: str = "participant_wf",
    **flags: Any,
) -> Workflow:
    """Return a graph that writes what ``bids-sparsefod BIDS_DIR OUTPUT_DIR participant`` writes.

    The keyword ``some_name`` is the flag ``--some-name``, with the same default. Scans are found and checked now, and
    those that ``output_dir`` holds already get no nodes. A scan that is refused gets one node, which fails.

    Outputs
    -------
    source_files, methods, peaks_files, fod_files, mask_files
        Lists with an entry for each usable scan and each method. It is None where a method has no such image.

    Examples
    --------
    After ``sparsefod simulate study --shape 16 16 4``:

    >>> from glob import glob
    >>> from bids_sparsefod.workflows import init_participant_wf
    >>> graph = init_participant_wf(bids_dir="study", output_dir="results", method="nnls", work_dir="work").run()
    >>> glob("results/*.html")
    ['results/sub-01.html']
    """
    for flag, remedy in _LEFT_TO_THE_CALLER.items():
        if flags.get(flag):
            raise UsageError(f"{flag} has no effect on building a graph. {remedy}")
    bids_dir, output_dir = absolute_path(str(bids_dir)), absolute_path(str(output_dir))
    options = read_options(bids_dir, output_dir, {"participant_label": participant_label, **flags})
    check_folders(bids_dir, options)
    checked = [check_job(job) for job in find_jobs(bids_dir, options)]
    jobs = _with_threads([job for job, _ in checked if job.methods], options)

    describe = step_node(DescribeDataset(bids_dir=bids_dir, output_dir=output_dir), "describe")
    runs = [(job.source, job.destination, blank_record(job, method)) for job in jobs for method in job.methods]
    results = step_node(ListResults(output_dir=output_dir, runs=runs, pages=not options.no_report), "results")
    workflow = Workflow(name=name, base_dir=options.work_dir and str(options.work_dir))
    workflow.add_nodes([describe, *(_refusal(job, *each) for job, refusals in checked for each in refusals.items())])
    workflow.connect([(results, identity_node("outputnode", RESULT_FIELDS), same(*RESULT_FIELDS))])
    if ends := [end for job in jobs for end in _add_scan(workflow, plan_scan(job))]:
        finished = Node(Merge(len(ends)), name="finished", run_without_submitting=True)
        for number, (scan, field) in enumerate(ends, start=1):
            workflow.connect(scan, field, finished, f"in{number}")
        workflow.connect(finished, "out", results, "after")
    return workflow


def _with_threads(jobs: list[Job], options: Options) -> list[Job]:
    """Share the CPUs as the command does. Without a limit take one, since MultiProc refuses nodes that ask too much."""
    memory_gb = options.mem_mb / 1024 if options.mem_mb else math.inf
    resources = Resources(options.nprocs or options.omp_nthreads or 1, memory_gb, options.omp_nthreads)
    _, threads = resources.share(len(jobs), max((job.budget.fit_gb for job in jobs), default=1))
    return [replace(job, budget=replace(job.budget, threads=threads)) for job in jobs]


def _refusal(job: Job, method: str, error: SparseFODError) -> Node:
    node = step_node(Refuse(refusal=error), f"refuse_{method}_{job.name}")
    node.on_failure = partial(record_failure, job, [method])
    return node


def _add_scan(workflow: Workflow, plan: ScanPlan) -> list[tuple[Workflow, str]]:
    """Add what is left to do for a scan, and return the last output of each of its methods."""
    job, options = plan.job, plan.job.options
    if options.write_graph:
        write_graph(job)
    if not plan.pending:
        return []
    scan = init_scan_wf(plan)
    start = StartRecords(output_dir=options.output_dir, destination=job.destination, records=plan.to_fit)
    start.inputs.input_digest = plan.input_digest
    workflow.connect([(step_node(start, f"start_{job.name}"), scan, into("input_digest"))])
    for node in step_nodes(scan) if options.force else ():
        node.overwrite = True
    return [(scan, f"{method_wf_name(record.method)}.subject_report.out_file") for record in plan.pending]


def _spelled_out(signature: inspect.Signature) -> inspect.Signature:
    """Put each flag in the place of ``**flags``, for ``help()`` and for completion."""
    *named, rest = signature.parameters.values()
    flags = (
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=flag.default)
        for name, flag in FLAGS.items()
        if name not in {*signature.parameters, *_LEFT_TO_THE_CALLER}
    )
    return signature.replace(parameters=[*named, *flags, rest.replace(name="settings")])


init_participant_wf.__signature__ = _spelled_out(inspect.signature(init_participant_wf))  # type: ignore[attr-defined]
