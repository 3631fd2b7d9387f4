"""Running scans: one after another, side by side in workers, or through one of Nipype's plugins."""

import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from bids_sparsefod.engine.batch import run_batch
from bids_sparsefod.engine.outcomes import Outcome, log_outcomes
from bids_sparsefod.engine.plugins import Plugin
from bids_sparsefod.engine.process import counted, logger
from bids_sparsefod.engine.workers import run_tidily, worker_pool
from bids_sparsefod.errors import CannotWriteError, explain
from bids_sparsefod.workflows.plan.job import Job

# A plugin's graph holds two open locks for each scan, and Nipype slows down on very large graphs.
_SCANS_IN_ONE_GRAPH = 100


def run_jobs(jobs: Sequence[Job], plugin: Plugin) -> list[Outcome]:
    """Run checked jobs, and return how each method on each scan ended. One scan's failure stops no other."""
    if not jobs:
        return []
    workers, threads = _share(jobs, plugin)
    jobs = [replace(job, budget=replace(job.budget, threads=threads)) for job in jobs]
    with _work_folder(jobs[0].options.work_dir) as work_dir:
        if workers > 1:
            return _run_side_by_side(jobs, plugin, work_dir, workers)
        size = 1 if plugin.name == "Linear" else _SCANS_IN_ONE_GRAPH
        batches = (jobs[start : start + size] for start in range(0, len(jobs), size))
        return [outcome for batch in batches for outcome in run_batch(batch, plugin, work_dir)]


def _share(jobs: Sequence[Job], plugin: Plugin) -> tuple[int, int]:
    """Return how many workers of our own to start, and the threads of each scan."""
    resources = plugin.resources
    if not plugin.local:  # This machine's CPUs say nothing of the cluster's.
        return 1, resources.scan_threads or 1
    needed_gb = max(job.budget.fit_gb for job in jobs)
    if needed_gb > resources.memory_gb:
        logger.warning(
            "The largest scan may need %.1f GB of memory, and the limit is %.1f GB.", needed_gb, resources.memory_gb
        )
    at_once, threads = resources.share(len(jobs), needed_gb)
    logger.info("%s, %d at a time, with %s each", counted(len(jobs), "scan"), at_once, counted(threads, "thread"))
    return at_once if plugin.name == "Linear" else 1, threads


@contextmanager
def _work_folder(given: Path | None) -> Iterator[Path]:
    if given:
        yield given
        return
    try:
        temporary = tempfile.TemporaryDirectory(prefix="sparsefod-", ignore_cleanup_errors=True)
    except OSError as error:
        raise CannotWriteError(f"Cannot make a temporary folder: {error.strerror}. Give --work-dir.") from None
    with temporary as folder:
        yield Path(folder)


def _run_side_by_side(jobs: Sequence[Job], plugin: Plugin, work_dir: Path, workers: int) -> list[Outcome]:
    """Give each worker whole scans. Unlike MultiProc's nodes, they need no polling and import everything once."""
    outcomes, lost = [], []
    with worker_pool(workers, plugin.verbosity) as pool:
        futures = [pool.submit(run_tidily, run_batch, [job], plugin, work_dir) for job in jobs]
        for job, future in zip(jobs, futures, strict=True):
            try:
                outcomes += future.result()
            except BrokenExecutor as error:
                lost += [Outcome(job, method, "failed", explain(error)) for method in job.methods]
    log_outcomes(lost)
    return outcomes + lost
