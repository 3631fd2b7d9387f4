"""One graph's run: lock its scans, skip what is finished, run the rest, and say how each method ended."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from nipype.pipeline.engine import Workflow

from bids_sparsefod.cli import ledger
from bids_sparsefod.cli.console import logger, raise_if_stopped
from bids_sparsefod.cli.execution import Execution
from bids_sparsefod.cli.failures import explain, read_crashes
from bids_sparsefod.cli.ledger import Outcome
from bids_sparsefod.cli.plugins import run_graph
from bids_sparsefod.errors import CannotWriteError, SparseFODError
from bids_sparsefod.interfaces.base import naming
from bids_sparsefod.io.derivatives.records import read_records, records_folder
from bids_sparsefod.io.files.atomic import atomic_path
from bids_sparsefod.io.files.locking import exclusive
from bids_sparsefod.reports.pages.subject import update_subject
from bids_sparsefod.workflows.job import Job
from bids_sparsefod.workflows.scan import init_scan_wf, method_wf_name

_TOP = "sparsefod_wf"
_NIPYPE_SETTINGS = {
    "crashfile_format": "txt",
    "create_report": False,  # Jobs that share a work folder would all write it at once.
    "remove_unnecessary_outputs": False,  # It would make a node's cache depend on which other methods run.
    "stop_on_first_crash": False,
    "check_version": False,
}

Run = tuple[Job, str]  # a scan and a method


def run_batch(jobs: Sequence[Job], execution: Execution, work_dir: Path) -> list[Outcome]:
    """Run some scans as one graph. Other processes may be running the same scans into the same folders."""
    outcomes: list[Outcome] = []
    try:
        with _locked(jobs, work_dir):
            graph, started = Workflow(name=_TOP, base_dir=str(work_dir)), []
            for job in jobs:
                ended, methods = _add_scan(graph, job, execution)
                outcomes += ended
                started += [(job, method) for method in methods]
            outcomes += _run(graph, started, execution) if started else []
    except Exception as error:  # Not even the locks or the graph could be made.
        raise_if_stopped()
        logger.debug("The scans could not be started.", exc_info=True)
        outcomes = [Outcome(job, method, "failed", explain(error)) for job in jobs for method in job.methods]
    finally:
        if execution.work_dir is None:
            for job in jobs:
                shutil.rmtree(work_dir / _TOP / job.name, ignore_errors=True)
    conclude(outcomes)
    return outcomes


def conclude(outcomes: Sequence[Outcome]) -> None:
    """Log each scan's warnings and errors once, and show failures and skipped scans on the subjects' pages."""
    for name, warning in dict.fromkeys((each.job.source.name, text) for each in outcomes for text in each.warnings):
        logger.warning("%s", warning if name in warning else f"{name}: {warning}")
    for error in dict.fromkeys(str(each.error) for each in outcomes if each.error):
        logger.error("%s", error)
    # A finished method's last node has done this itself.
    pages = {
        each.job.destination.subject: each.job.options for each in outcomes if each.status in ("skipped", "failed")
    }
    for subject, options in pages.items():
        with contextlib.suppress(CannotWriteError, OSError):  # The results' own fate is what the exit code tells.
            if options.report and _page_is_behind(options.output_dir, subject):
                update_subject(options.output_dir, subject)


def _page_is_behind(output_dir: Path, subject: str) -> bool:
    """Whether a subject's page is older than a record, or is missing although there are results to show."""
    page, records = output_dir / f"sub-{subject}.html", read_records(output_dir, subject)
    if not page.exists():
        return any(record.status == "finished" for record in records)
    return any(record.path(output_dir).stat().st_mtime_ns >= page.stat().st_mtime_ns for record in records)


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


def _add_scan(graph: Workflow, job: Job, execution: Execution) -> tuple[list[Outcome], list[str]]:
    """Add a scan's unfinished methods to the graph. Return the outcomes that are known already, and those methods."""
    try:
        digest = ledger.digest_inputs(job)
        if execution.write_graph:
            _write_graph(job, init_scan_wf(job, [ledger.blank_record(job, method) for method in job.methods], digest))
        records = {method: ledger.start(job, method, digest, force=execution.force) for method in job.methods}
    except SparseFODError as error:
        return [ledger.fail(job, method, error) for method in job.methods], []
    if execution.force:
        shutil.rmtree(Path(graph.base_dir, _TOP, job.name), ignore_errors=True)
    if pending := [record for record in records.values() if record]:
        graph.add_nodes([init_scan_wf(job, pending, digest)])
    skipped = [method for method, record in records.items() if record is None]
    if skipped:
        logger.info("%s: already finished with %s; --force computes it again", job.source.name, ", ".join(skipped))
    return [ledger.done(job, method, "skipped") for method in skipped], [record.method for record in pending]


def _run(graph: Workflow, started: Sequence[Run], execution: Execution) -> list[Outcome]:
    crashes = Path(tempfile.mkdtemp(prefix="crashes-", dir=Path(graph.base_dir, _TOP)))
    graph.config["execution"] = {**_NIPYPE_SETTINGS, "crashdump_dir": str(crashes)}
    failure = None
    try:
        run_graph(graph, execution.plugin, execution.resources, execution.verbosity)
    except Exception as error:
        raise_if_stopped()
        logger.debug("The graph failed.", exc_info=True)
        failure = explain(error.__cause__ or error)  # After several failures Nipype raises a count.
    if failure is None:
        crashes.rmdir()
        if execution.plugin.only_submits:
            return [Outcome(job, method, "submitted") for job, method in started]
        return [ledger.done(job, method, "finished") for job, method in started]
    errors = read_crashes(crashes)
    return [_after_failure(job, method, errors, failure) for job, method in started]


def _after_failure(job: Job, method: str, errors: dict[str, SparseFODError], failure: SparseFODError) -> Outcome:
    """Return a run's outcome, given the errors of the graph's nodes by their full names, and that of the graph."""
    for part in (method_wf_name(method), "preparation_wf"):
        for node, error in errors.items():
            if node.startswith(f"{_TOP}.{job.name}.{part}."):
                return ledger.fail(job, method, naming(error, job.source))
    record = ledger.stored_record(job, method)
    if record and record.status == "finished":
        return ledger.done(job, method, "finished")
    return ledger.fail(job, method, naming(failure, job.source))


def _write_graph(job: Job, workflow: Workflow) -> None:
    """Write a scan's graph in Graphviz's language, and as a picture if Graphviz is there."""
    kind = "_kspace" if isinstance(job.scan, Path) else ""
    path = records_folder(job.options.output_dir, job.destination.subject) / f"{job.destination.stem}{kind}_graph.dot"
    with atomic_path(path) as temporary:
        workflow.write_hierarchical_dotfile(str(temporary), colored=True)
    if dot := shutil.which("dot"):
        with atomic_path(path.with_suffix(".svg")) as temporary:
            subprocess.run([dot, "-Tsvg", "-o", temporary, path], check=False)
