"""Some scans as one graph: lock them, skip what is finished, run the rest, and say how each method ended."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from nipype.pipeline.engine import Workflow

from bids_sparsefod._locking import exclusive
from bids_sparsefod.engine.outcomes import Outcome, done, fail, log_outcomes
from bids_sparsefod.engine.plugins import Failures, Plugin, run_graph
from bids_sparsefod.engine.process import logger, raise_if_stopped
from bids_sparsefod.engine.resources import process_memory_mb
from bids_sparsefod.errors import SparseFODError, explain
from bids_sparsefod.io.derivatives.records import records_folder, start_record
from bids_sparsefod.reports.pages.subject import refresh_subject
from bids_sparsefod.workflows.plan.budget import INTERPRETER_GB
from bids_sparsefod.workflows.plan.job import ImageJob, Job
from bids_sparsefod.workflows.plan.ledger import plan_scan, stored_record
from bids_sparsefod.workflows.scan import init_scan_wf, method_wf_name, write_graph

_TOP = "sparsefod_wf"
_NIPYPE_SETTINGS = {
    "crashfile_format": "txt",
    "create_report": False,  # Jobs that share a work folder would all write it at once.
    "remove_unnecessary_outputs": False,
    "stop_on_first_crash": False,
    "check_version": False,
}

Run = tuple[Job, str]  # a scan and a method


def run_batch(jobs: Sequence[Job], plugin: Plugin, work_dir: Path) -> list[Outcome]:
    """Run some scans as one graph. Other processes may be running the same scans into the same folders."""
    outcomes: list[Outcome] = []
    try:
        with _locked(jobs, work_dir):
            graph, started = Workflow(name=_TOP, base_dir=str(work_dir)), []
            for job in jobs:
                ended, methods = _add_scan(graph, job, plugin)
                outcomes += ended
                started += [(job, method) for method in methods]
            outcomes += _run(graph, started, plugin) if started else []
    except Exception as error:  # Not even the locks or the graph could be made.
        raise_if_stopped()
        logger.debug("The scans could not be started.", exc_info=True)
        outcomes = [Outcome(job, method, "failed", explain(error)) for job in jobs for method in job.methods]
    finally:
        for job in jobs:
            if job.options.work_dir is None:
                shutil.rmtree(work_dir / _TOP / job.name, ignore_errors=True)
    log_outcomes(outcomes)
    return outcomes


@contextlib.contextmanager
def _locked(jobs: Sequence[Job], work_dir: Path) -> Iterator[None]:
    """Hold each scan's outputs and work folder. Every process takes the locks in one order, so none deadlocks."""
    outputs = {
        records_folder(j.options.output_dir, j.destination.subject) / f".{j.destination.stem}.lock" for j in jobs
    }
    with contextlib.ExitStack() as stack:
        for path in [*sorted(outputs), *sorted(work_dir / _TOP / f".{job.name}.lock" for job in jobs)]:
            stack.enter_context(exclusive(path))
        yield


def _add_scan(graph: Workflow, job: Job, plugin: Plugin) -> tuple[list[Outcome], list[str]]:
    """Add a scan's unfinished methods to the graph. Return the outcomes that are known already, and those methods."""
    options = job.options
    try:
        if plugin.local and isinstance(job, ImageJob):
            _check_memory(job)
        plan = plan_scan(job)
        if options.write_graph:
            write_graph(job)
        for record in plan.to_fit:
            start_record(record, job.destination, options.output_dir)
    except SparseFODError as error:
        return [fail(job, method, error) for method in job.methods], []
    if options.force:
        shutil.rmtree(Path(graph.base_dir, _TOP, job.name), ignore_errors=True)
    if plan.pending:
        graph.add_nodes([init_scan_wf(plan)])
    elif not options.no_report:
        refresh_subject(options.output_dir, job.destination.subject)
    if plan.standing:
        standing = ", ".join(plan.standing)
        logger.info("%s: already finished with %s; --force computes it again", job.source.name, standing)
    return [done(job, method, "skipped") for method in plan.standing], [record.method for record in plan.pending]


def _check_memory(job: Job) -> None:
    """Refuse a scan of which not even one copy fits, before minutes are spent on reading it."""
    budget, limit_gb = job.budget, process_memory_mb() / 2**10
    if budget.mem_gb(signals=1) - INTERPRETER_GB <= limit_gb:
        return
    # What a larger machine has finished may need no more than skipping.
    if not any((record := stored_record(job, method)) and record.status == "finished" for method in job.methods):
        raise SparseFODError(
            f"There is not enough memory: {budget.n_volumes} volumes of the size in the header need about "
            f"{budget.fit_gb:.0f} GB, and there are {limit_gb:.1f} GB. If that size is right, allow more memory or "
            "crop the image; otherwise convert it again."
        )


def _run(graph: Workflow, started: Sequence[Run], plugin: Plugin) -> list[Outcome]:
    crashes = Path(tempfile.mkdtemp(prefix="crashes-", dir=Path(graph.base_dir, _TOP)))
    graph.config["execution"] = {**_NIPYPE_SETTINGS, "crashdump_dir": str(crashes)}
    failures: Failures = {}
    try:
        run_graph(graph, plugin, failures)
    except Exception as error:
        raise_if_stopped()
        logger.debug("The graph failed.", exc_info=True)
        failure = explain(error.__cause__ or error)  # After several failures Nipype raises a count.
        return [_after_failure(job, method, failures, failure) for job, method in started]
    crashes.rmdir()
    if not plugin.only_submits:
        return [done(job, method, "finished") for job, method in started]
    return [
        fail(*run, cause) if (cause := _failure_of(*run, failures)) else Outcome(*run, "submitted") for run in started
    ]


def _failure_of(job: Job, method: str, failures: Failures) -> SparseFODError | None:
    parts = tuple(f"{_TOP}.{job.name}.{part}." for part in (method_wf_name(method), "preparation_wf"))
    return next((error for node, error in failures.items() if node.startswith(parts)), None)


def _after_failure(job: Job, method: str, failures: Failures, failure: SparseFODError) -> Outcome:
    """Return a run's outcome, given the failures of the graph's nodes, and that of the graph."""
    if error := _failure_of(job, method, failures):
        return fail(job, method, error)
    record = stored_record(job, method)
    if record and record.status == "finished":
        return done(job, method, "finished")
    return fail(job, method, failure)
