"""The closing summary: what was done, what failed, and where the results are."""

from collections import Counter
from collections.abc import Sequence

from bids_sparsefod.engine.outcomes import Outcome
from bids_sparsefod.engine.process import counted
from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.workflows.plan.options import Options

# A scan counts under the first of these that one of its methods has.
_WORDS = {"failed": "failed", "submitted": "submitted", "finished": "finished", "skipped": "skipped (already finished)"}
_MOST_REPORTS = 3


def summarise(outcomes: Sequence[Outcome], options: Options) -> int:
    """Print the summary, and return the exit code: the failures' own if they agree."""
    statuses: dict[str, set[str]] = {}
    for outcome in outcomes:
        statuses.setdefault(str(outcome.job.source), set()).add(outcome.status)
    counts = Counter(next(status for status in _WORDS if status in found) for found in statuses.values())
    tally = ", ".join(f"{counts[status]} {word}" for status, word in reversed(_WORDS.items()) if counts[status])
    lines = [f"{counted(len(statuses), 'scan')}: {tally}."]
    lines += _failures(outcomes, with_causes=len(statuses) > 1)
    if warnings := {
        (outcome.job.source, text) for outcome in outcomes for text in outcome.warnings if not is_note(text)
    }:
        lines.append(f"{counted(len(warnings), 'warning')}: see the log above, or the sidecars.")
    if counts["submitted"]:
        lines.append("The jobs go on after this command. When they have ended, the group level lists any that failed.")
    if any(outcome.status != "failed" for outcome in outcomes):
        lines += [f"Results: {options.output_dir}", *_reports(outcomes, options)]
    print("\n".join(lines))
    codes = {outcome.error.exit_code for outcome in outcomes if outcome.error}
    return max(codes, default=0) if len(codes) < 2 else SparseFODError.exit_code


def _failures(outcomes: Sequence[Outcome], *, with_causes: bool) -> list[str]:
    """List the failures. A lone scan's cause is not repeated, as it is the last line of the log."""
    methods: dict[tuple[str, str], list[str]] = {}
    for outcome in outcomes:
        if outcome.error:
            methods.setdefault((outcome.job.source.name, str(outcome.error)), []).append(outcome.method)
    return [
        f"Failed: {name} ({', '.join(names)})" + (f": {error}" if with_causes else "")
        for (name, error), names in methods.items()
    ]


def _reports(outcomes: Sequence[Outcome], options: Options) -> list[str]:
    subjects = sorted({each.job.destination.subject for each in outcomes if each.status in ("finished", "skipped")})
    if options.no_report:
        return []
    if len(subjects) > _MOST_REPORTS:
        return [f"Reports: {options.output_dir / 'sub-*.html'}"]
    return [f"Report: {options.output_dir / f'sub-{subject}.html'}" for subject in subjects]
