"""What the group level finds in the records: results, gaps, outliers and one response."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.io.derivatives.records import RESPONSE_ONLY, Record
from bids_sparsefod.io.dwi.responses import CONTRAST_KEYS, WHITE_MATTER_KEYS
from bids_sparsefod.io.tracts.results import with_tract_warnings
from bids_sparsefod.model.fibres.response import Response, TissueContrast, WhiteMatter
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.model.robust import MAD_TO_SD
from bids_sparsefod.model.scan.acquisition import same_shells
from bids_sparsefod.reports.quality.metrics import METRICS, read_metrics
from bids_sparsefod.reports.quality.verdict import Verdict, judge

OUTLIER_SCORE = 3.5  # robust standard deviations from the median
FEWEST_PEERS = 5
_LEAST_SPREAD = 0.04  # of the median: a few scans can agree closely by chance
_PARTICULARS = re.compile(r"\bsub-\S+|[\d.,]+")  # files and numbers
_REPEATS = ("sub-", "ses-", "run-")


@dataclass(frozen=True)
class Row:
    """One finished result. ``outliers`` are the columns in which it is unlike its peers."""

    record: Record
    verdict: Verdict
    metrics: dict[str, float]
    outliers: list[str] = field(default_factory=list)

    @property
    def cohort(self) -> str:
        """What its peers share: the method, and every entity of the name but subject, session and run."""
        entities = [part for part in self.record.stem.split("_") if not part.startswith(_REPEATS)]
        return ", ".join([self.record.method, *entities])


@dataclass(frozen=True)
class Gap:
    """A result that should be there and is not. ``state`` is "missing", "unfinished" or "failed"."""

    subject: str
    what: str
    state: str
    reason: str


def sort_out(output_dir: Path, records: Sequence[Record], expected: Sequence[str]) -> tuple[list[Row], list[Gap]]:
    """Return the finished results, with their outliers marked, and the gaps among the ``expected`` subjects."""
    rows, gaps = [], []
    for record in records:
        metrics = read_metrics(output_dir, record)
        verdict, what = judge(with_tract_warnings(output_dir, record), metrics), f"{record.stem} ({record.method})"
        if record.status != "finished":
            gaps.append(Gap(record.subject, what, verdict.level, " ".join(verdict.reasons)))
        elif not all((output_dir / name).exists() for name in record.outputs if name.endswith(".nii.gz")):
            gaps.append(Gap(record.subject, what, "missing", "Some of its images are gone. Run it again."))
        else:
            rows.append(Row(record, verdict, metrics))
    for peers in cohorts(rows).values():
        _mark_outliers(peers)
    return rows, sorted(gaps + _never_run(records, expected), key=lambda gap: gap.subject)


def _never_run(records: Sequence[Record], expected: Sequence[str]) -> list[Gap]:
    """Find subjects with no record at all, or none of a method that most others have."""
    methods = defaultdict(set)
    for record in records:
        methods[record.subject].add(record.method)
    counts = Counter(method for own in methods.values() for method in own)
    usual = {method for method, count in counts.items() if count > len(methods) / 2 and method != RESPONSE_ONLY}
    gaps = []
    for subject in expected:
        name = f"sub-{subject}"
        if subject not in methods:
            gaps.append(Gap(subject, name, "missing", "The participant level has not been run."))
            continue
        lacking = sorted(usual - methods[subject])
        gaps += [Gap(subject, f"{name} ({method})", "missing", "Most subjects have this method.") for method in lacking]
    return gaps


def kinds_of_warning(rows: Sequence[Row]) -> list[tuple[str, list[Record]]]:
    """Return one of all warnings that differ only in numbers and files, and its scans: rare first, notes last."""
    kinds: dict[str, tuple[str, dict[str, Record]]] = {}
    for row in rows:
        for reason in row.verdict.reasons:
            _, scans = kinds.setdefault(_PARTICULARS.sub("", reason), (reason, {}))
            scans[row.record.stem] = row.record
    found = [(example, list(scans.values())) for example, scans in kinds.values()]
    return sorted(found, key=lambda kind: (is_note(kind[0]), len(kind[1])))


def cohorts(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Group the rows that can be compared with each other."""
    groups = defaultdict(list)
    for row in rows:
        groups[row.cohort].append(row)
    return dict(groups)


def _mark_outliers(peers: list[Row]) -> None:
    for column, metric in METRICS.items():
        rows = [row for row in peers if column in row.metrics]
        if len(rows) < FEWEST_PEERS:
            continue
        values = np.array([row.metrics[column] for row in rows])
        median = np.median(values)
        distances = np.abs(values - median)
        spread = max(MAD_TO_SD * np.median(distances), _LEAST_SPREAD * abs(median), metric.least_spread)
        for index in np.flatnonzero(distances > OUTLIER_SCORE * spread):
            rows[index].outliers.append(column)


@dataclass(frozen=True)
class PooledResponse:
    """A study's response, and what it rests on."""

    response: Response
    subjects: list[str]
    n_scans: int
    mixed_shells: bool


def pool_responses(records: Sequence[Record]) -> PooledResponse | None:
    """Return the median over subjects of each subject's median response, counting each scan once."""
    calibrated = [record for record in records if record.status == "finished" and "Calibration" in record.sidecar]
    estimated = [record for record in calibrated if record.sidecar["Calibration"]["ResponseVoxels"]]
    scans = {record.stem: record for record in estimated or calibrated}.values()
    if not scans:
        return None
    calibrations = [(record.subject, record.sidecar["Calibration"]) for record in scans]
    responses = [(subject, calibration["Response"]) for subject, calibration in calibrations]
    axial, radial, grey, free = _pool(responses, ("Axial", "Radial", "Grey", "Free"))
    bundle = _pool([(name, each.get("WhiteMatter")) for name, each in responses], WHITE_MATTER_KEYS.values())
    contrast = _pool([(name, each.get("TissueContrast")) for name, each in calibrations], CONTRAST_KEYS.values())
    fanning = _pool([(name, each) for name, each in calibrations if "Fanning" in each], ["Fanning"])
    protocols = _protocols(scans)
    pooled = Response(
        axial,
        radial,
        grey,
        free,
        WhiteMatter(*bundle) if bundle else None,
        fanning[0] if fanning else None,
        TissueContrast(*contrast) if contrast else None,
        tuple(sorted({b for protocol in protocols for b in protocol})) or None,
    )
    return PooledResponse(pooled, sorted({record.subject for record in scans}), len(scans), len(protocols) > 1)


def _protocols(scans: Iterable[Record]) -> list[list[float]]:
    """Return the shells of each protocol at which the scans' responses are known to have been estimated."""
    protocols: list[list[float]] = []
    for record in scans:
        calibration = record.sidecar["Calibration"]
        own = [shell["BValue"] for shell in record.sidecar["Input"]["Shells"]]
        shells = own if calibration["ResponseVoxels"] else calibration["Response"].get("BValues")
        if shells and not any(same_shells(shells, other) for other in protocols):
            protocols.append(shells)
    return protocols


def _pool(objects: Sequence[tuple[str, Any]], keys: Collection[str]) -> list[float]:
    """Return each key's median over subjects, given pairs of a subject and an object or None. Empty if all are None."""
    by_subject = defaultdict(list)
    for subject, values in objects:
        if values is not None:
            by_subject[subject].append([values[key] for key in keys])
    return np.median([np.median(rows, axis=0) for rows in by_subject.values()], axis=0).tolist() if by_subject else []
