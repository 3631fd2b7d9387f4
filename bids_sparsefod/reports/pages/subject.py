"""``sub-X.html``, put together from all that is on disk: this run's results, earlier runs' and other jobs'."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from bids_sparsefod._locking import exclusive
from bids_sparsefod.errors import CannotWriteError
from bids_sparsefod.io.derivatives.records import Record, read_records, records_folder
from bids_sparsefod.io.tracts.results import with_tract_warnings
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.reports.draw.figure import Figure, Panel
from bids_sparsefod.reports.figures.pieces import Piece, read_piece
from bids_sparsefod.reports.figures.tracts import read_tract_figures
from bids_sparsefod.reports.pages.citation import describe, in_words, number_citations, write_citation
from bids_sparsefod.reports.pages.page import write_page
from bids_sparsefod.reports.quality.metrics import METRICS, read_metrics
from bids_sparsefod.reports.quality.verdict import HEADLINES, Verdict, judge, worst

Item = TypeVar("Item")

_DETAILS = {"Input": "Input", "Calibration": "Calibration", "Estimates": "Chosen or found by the method"}


@dataclass(frozen=True)
class Result:
    """What the page shows of one method on one scan."""

    record: Record
    metrics: dict[str, float]
    piece: Piece | None
    tracts: Sequence[Figure] = ()

    @property
    def verdict(self) -> Verdict:
        return judge(self.record, self.metrics)

    @property
    def summary(self) -> str:
        method = METHODS.get(self.record.method)
        return method.summary if method else "the response and noise only"

    @property
    def numbers(self) -> dict[str, str]:
        return {METRICS[column].label: METRICS[column].show(value) for column, value in self.metrics.items()}

    @property
    def details(self) -> dict[str, list[tuple[str, str]]]:
        sidecar = self.record.sidecar
        settings = sidecar.get("Model", {}).get("Parameters", {})
        parts = {"Settings": {name: "automatic" if value is None else value for name, value in settings.items()}}
        parts |= {title: sidecar.get(key, {}) for key, title in _DETAILS.items()}
        return {title: list(_flatten(values)) for title, values in parts.items() if values}


@dataclass(frozen=True)
class Scan:
    """All results for one scan."""

    stem: str
    results: list[Result]

    @property
    def reasons(self) -> list[tuple[list[str], str]]:
        """Each distinct warning or error."""
        return _distinct({result.record.method: result.verdict.reasons for result in self.results})

    @property
    def inputs(self) -> list[tuple[list[str], Figure]]:
        """Each distinct figure of the inputs, small ones first."""
        figures = _distinct({method: piece.inputs for method, piece in self._pieces.items()})
        return sorted(figures, key=lambda entry: entry[1].width == "full")

    @property
    def comparison(self) -> Figure | None:
        """The methods side by side, if there are several."""
        pieces = {method: piece for method, piece in self._pieces.items() if piece.results}
        if len(pieces) < 2:
            return None
        samples = {method: piece.results[piece.sample].panels[0] for method, piece in pieces.items()}
        numbers = [result.numbers for result in self.results if result.record.method in pieces]
        labels = [metric.label for metric in METRICS.values() if len({row.get(metric.label) for row in numbers}) > 1]
        table = [["", *pieces], *([label, *(row.get(label, "n/a") for row in numbers)] for label in labels)]
        panels = [Panel(panel.image, f"{method}: {panel.label}") for method, panel in samples.items()]
        caption = "Trust most what several methods agree on. The table has the numbers in which they differ."
        return Figure(
            "Methods side by side", caption, panels, table=table if labels else (), columns=min(len(panels), 3)
        )

    @property
    def _pieces(self) -> dict[str, Piece]:
        return {result.record.method: result.piece for result in self.results if result.piece}


def update_subject(output_dir: Path, subject: str, *, page: bool = True) -> Path | None:
    """Bring the citation files, and if ``page`` the subject's page, up to date. Return the page's path."""
    # Reading under the lock means that the last job to write has seen the records of all the others.
    with exclusive(records_folder(output_dir, subject) / ".report.lock"):
        records = read_records(output_dir, subject)
        write_citation(output_dir, subject, records)
        return _write_report(output_dir, subject, records) if page and records else None


def _write_report(output_dir: Path, subject: str, records: list[Record]) -> Path:
    by_scan = defaultdict(list)
    for record in without_superseded(records):
        figures = read_piece(output_dir, record), read_tract_figures(output_dir, record)
        judged = with_tract_warnings(output_dir, record)
        by_scan[record.stem].append(Result(judged, read_metrics(output_dir, record), *figures))
    level = worst([result.verdict.level for results in by_scan.values() for result in results])
    paragraphs, references = number_citations(describe(records))
    return write_page(
        "subject.html",
        output_dir / f"sub-{subject}.html",
        title=f"sub-{subject}",
        level=level,
        headline=HEADLINES[level],
        scans=[Scan(stem, results) for stem, results in by_scan.items()],
        paragraphs=paragraphs,
        references=references,
    )


def without_superseded(records: list[Record]) -> list[Record]:
    """Order records by scan and then as the method table does, and drop response-only runs of scans fitted since."""
    fitted = {record.stem for record in records if record.method in METHODS}
    rank = {name: index for index, name in enumerate(METHODS)}
    kept = [record for record in records if record.method in METHODS or record.stem not in fitted]
    return sorted(kept, key=lambda record: (record.stem, rank.get(record.method, -1)))


def _distinct(by_method: Mapping[str, Sequence[Item]]) -> list[tuple[list[str], Item]]:
    """Return each item once, after the methods that have it, or after none if they all do."""
    everything = [item for items in by_method.values() for item in items]
    distinct = [item for index, item in enumerate(everything) if item not in everything[:index]]
    owners = [[method for method, items in by_method.items() if item in items] for item in distinct]
    return [(names if len(names) < len(by_method) else [], item) for names, item in zip(owners, distinct, strict=True)]


def _flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        name = f"{prefix}{in_words(key)}"
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{name}: ")
        else:
            yield name, _show(value)


def _show(value: Any) -> str:
    match value:
        case None | []:
            return "none"
        case float():
            return f"{value:.4g}"
        case list():
            return "; ".join(map(_show, value))
        case dict():
            return ", ".join(f"{name} {text}" for name, text in _flatten(value))
    return str(value)


def refresh_subject(output_dir: Path, subject: str) -> None:
    """Bring a page up to date after a failure or a skipped scan, if it can be written."""
    with contextlib.suppress(CannotWriteError, OSError):
        if _page_is_behind(output_dir, subject):
            update_subject(output_dir, subject)


def _page_is_behind(output_dir: Path, subject: str) -> bool:
    """Whether a subject's page is older than a record, or is missing although there are results to show."""
    page, records = output_dir / f"sub-{subject}.html", read_records(output_dir, subject)
    if not page.exists():
        return any(record.status == "finished" for record in records)
    return any(record.path(output_dir).stat().st_mtime_ns >= page.stat().st_mtime_ns for record in records)
