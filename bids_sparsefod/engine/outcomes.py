"""How each method on each scan ended."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from bids_sparsefod.engine.process import logger
from bids_sparsefod.errors import SparseFODError, naming
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.workflows.plan import ledger
from bids_sparsefod.workflows.plan.job import Job


@dataclass(frozen=True)
class Outcome:
    """How one method on one scan ended in this run."""

    job: Job
    method: str
    status: Literal["finished", "skipped", "submitted", "failed"]
    error: SparseFODError | None = None
    warnings: tuple[str, ...] = ()


def done(job: Job, method: str, status: Literal["finished", "skipped"]) -> Outcome:
    """Return the outcome of a finished run. Its warnings come from the record, wherever and whenever its nodes ran."""
    return Outcome(job, method, status, warnings=ledger.stored_warnings(job, method))


def fail(job: Job, method: str, error: SparseFODError) -> Outcome:
    """Record a failure, and return its outcome."""
    ledger.record_failure(job, [method], error)
    return Outcome(job, method, "failed", naming(error, job.source))


def log_outcomes(outcomes: Sequence[Outcome]) -> None:
    """Log each scan's warnings and errors once."""
    for name, warning in dict.fromkeys((each.job.source.name, text) for each in outcomes for text in each.warnings):
        level = logging.INFO if is_note(warning) else logging.WARNING
        logger.log(level, "%s", warning if name in warning else f"{name}: {warning}")
    for error in dict.fromkeys(str(each.error) for each in outcomes if each.error):
        logger.error("%s", error)
