"""The group level: one table, one page and one response for a study."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from bids_sparsefod.errors import NothingSelectedError
from bids_sparsefod.io.derivatives.records import read_records
from bids_sparsefod.io.dwi.responses import write_response
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.tables import write_table
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.reports.figures.distributions import distribution
from bids_sparsefod.reports.pages.group_tracts import GroupTracts, run_group_tracts
from bids_sparsefod.reports.pages.page import write_page
from bids_sparsefod.reports.pages.subject import without_superseded
from bids_sparsefod.reports.quality.cohort import (
    FEWEST_PEERS,
    Gap,
    PooledResponse,
    Row,
    cohorts,
    kinds_of_warning,
    pool_responses,
    sort_out,
)
from bids_sparsefod.reports.quality.metrics import METRICS, Metric
from bids_sparsefod.reports.quality.verdict import GREY_LEVEL, HEADLINES, has_grey_level

_MOST_NAMED = 20  # in one line of the log; the page lists them all

_LEADING_COLUMNS: dict[str, dict[str, Any]] = {
    "participant_id": {"Description": "The subject"},
    "session_id": {"Description": "The session"},
    "scan": {"Description": "What the names of the scan's outputs start with"},
    "method": {"Description": "The reconstruction method, or 'response' for a run that stopped at the response"},
    "verdict": {"Description": "The report's verdict", "Levels": {key: HEADLINES[key] for key in ("pass", "check")}},
}
_TRAILING_COLUMNS = {
    "outliers": {"Description": "The columns in which the result is unlike those of the same method and kind of scan"},
    "warnings": {"Description": "The reasons for the verdict, and then any notes"},
}


@dataclass(frozen=True)
class GroupOutcome:
    """The files that the group level wrote, and what the user should be told."""

    files: list[Path]
    summary: str
    warnings: list[str]


def run_group(output_dir: Path, expected: Sequence[str], participants_file: Path | None = None) -> GroupOutcome:
    """Write ``group_metrics.tsv`` and ``.json``, ``group.html`` and ``group_response.json`` for some subjects.

    Any named tracts get their own tables, with the columns of ``participants_file``.
    """
    subjects = sorted(set(expected))
    records = [record for subject in subjects for record in read_records(output_dir, subject)]
    if not records:
        raise NothingSelectedError(
            f"{output_dir} holds no results for these subjects. Run the participant level into that folder first."
        )
    rows, gaps = sort_out(output_dir, without_superseded(records), subjects)
    pooled = pool_responses(records)
    summary = f"{len(rows)} results from {len({row.record.subject for row in rows})} of {len(subjects)} subjects"
    tracts = run_group_tracts(output_dir, [row.record for row in rows], participants_file)
    files = [_write_page(output_dir, summary, rows, gaps, pooled, tracts), *_write_metrics(output_dir, rows)]
    if pooled is not None:
        origin = {"Pooling": "median", "Subjects": [f"sub-{name}" for name in pooled.subjects], "Scans": pooled.n_scans}
        files.append(write_response(pooled.response, output_dir / "group_response.json", **origin))
    warnings = _gap_warnings(gaps) + _level_warnings(rows) + _response_warnings(pooled) + tracts.warnings
    return GroupOutcome(files + tracts.files, summary, warnings)


def _write_metrics(output_dir: Path, rows: list[Row]) -> list[Path]:
    numbers = {
        column: {"LongName": metric.label, "Description": metric.description}
        | ({"Units": metric.units} if metric.units else {})
        for column, metric in METRICS.items()
    }
    dictionary = _LEADING_COLUMNS | numbers | _TRAILING_COLUMNS
    return [
        write_table(map(_cells, rows), list(dictionary), output_dir / "group_metrics.tsv"),
        write_json(dictionary, output_dir / "group_metrics.json"),
    ]


def _cells(row: Row) -> dict[str, Any]:
    record = row.record
    return row.metrics | {
        "participant_id": f"sub-{record.subject}",
        "session_id": next((part for part in record.stem.split("_") if part.startswith("ses-")), None),
        "scan": record.stem,
        "method": record.method,
        "verdict": row.verdict.level,
        "outliers": ",".join(row.outliers),
        "warnings": " ".join(row.verdict.reasons),
    }


def _write_page(
    output_dir: Path, summary: str, rows: list[Row], gaps: list[Gap], pooled: PooledResponse | None, tracts: GroupTracts
) -> Path:
    links = {path.stem.removeprefix("sub-"): quote(path.name) for path in output_dir.glob("sub-*.html")}
    sections = []
    for name, peers in cohorts(rows).items():
        metrics = _measured(peers)
        plots = [distribution(metric, peers, links) for metric in metrics]
        sections.append({"name": name, "rows": peers, "metrics": metrics, "plots": plots})
    return write_page(
        "group.html",
        output_dir / "group.html",
        title="Group",
        summary=summary,
        rows=rows,
        gaps=gaps,
        warnings=kinds_of_warning(rows),
        is_note=is_note,
        sections=sections,
        links=links,
        metrics=METRICS,
        pooled=pooled,
        tracts=tracts,
        response_warnings=_response_warnings(pooled),
        fewest_peers=FEWEST_PEERS,
    )


def _measured(rows: list[Row]) -> list[Metric]:
    """Return the metrics that are not absent, or zero, in every row."""
    return [metric for column, metric in METRICS.items() if any(row.metrics.get(column) for row in rows)]


def _gap_warnings(gaps: list[Gap]) -> list[str]:
    warnings = []
    for state in ("failed", "unfinished", "missing"):
        if names := [gap.what for gap in gaps if gap.state == state]:
            warnings.append(f"{state.capitalize()}: {_listed(names)}.")
    return warnings


def _level_warnings(rows: list[Row]) -> list[str]:
    names = [row.record.stem for row in rows if has_grey_level(row.record)]
    return [f"{_listed(names)}: {GREY_LEVEL}"] if names else []


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more (see group.html)" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _response_warnings(pooled: PooledResponse | None) -> list[str]:
    if pooled is None:
        return ["No finished scan has a fibre response, so group_response.json was not written."]
    mixed = (
        "The pooled scans have different b-values, and a response depends on b. "
        "Pool each protocol in an output folder of its own."
    )
    return [mixed] if pooled.mixed_shells else []
