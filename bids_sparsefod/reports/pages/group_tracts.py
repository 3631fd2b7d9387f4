"""The group level's named tracts: the tables, plots of the profiles, and whether the scans can be compared."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.bids.participants import Participants, read_participants
from bids_sparsefod.io.derivatives.records import Record
from bids_sparsefod.io.files.digests import digest_values
from bids_sparsefod.io.files.tables import MISSING
from bids_sparsefod.io.tracts.results import PROFILES_TAIL, read_keys
from bids_sparsefod.io.tracts.study import read_rows, remove_study_tables, write_study_tables
from bids_sparsefod.reports.draw import colours
from bids_sparsefod.reports.draw.charts import Chart, as_image, round_ticks
from bids_sparsefod.reports.draw.figure import Figure, Panel
from bids_sparsefod.tracts.bundle import PROFILE_POINTS

_GROUP_COLUMNS = ("group", "diagnosis", "condition")  # the first that is there colours the plots
_EVERYONE = "all scans"
_PLOTS_IN_A_ROW = 4
_MOST_NAMED = 5


@dataclass(frozen=True)
class GroupTracts:
    """What the group level wrote of the tracts, what its page shows, and what the user should be told."""

    files: list[Path] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def run_group_tracts(output_dir: Path, records: Sequence[Record], participants_file: Path | None) -> GroupTracts:
    """Write ``group_tracts.tsv`` and ``group_profiles.tsv``, if any result has tracts."""
    digests = [read_keys(output_dir, record).get("Atlas", {}).get("Digest") for record in records]
    measured = [record for record, digest in zip(records, digests, strict=True) if digest]
    if not measured:
        remove_study_tables(output_dir)
        return GroupTracts()
    participants, warnings = _participants(participants_file, {record.subject for record in measured})
    files = write_study_tables(output_dir, measured, participants)

    methods = list(dict.fromkeys(record.method for record in measured))
    by_method = [[record for record in measured if record.method == method] for method in methods]
    if any(len({_response(record) for record in peers}) > 1 for peers in by_method):
        warnings.append(
            "The scans did not share a response, which moves a tract's density by several percent. Before you compare "
            "them, run the participant level again with --response group_response.json, and then the group level."
        )
    if len(set(filter(None, digests))) > 1:
        warnings.append("The scans did not share an atlas. Run the participant level on all of them with one --atlas.")
    if lacking := [
        r.stem for r, digest in zip(records, digests, strict=True) if not digest and _could_have(r, methods)
    ]:
        warnings.append(f"No tracts for {_some(lacking)}. Run the participant level on them with --atlas.")
    return GroupTracts(files, [_profile_figure(output_dir, peers, participants) for peers in by_method], warnings)


def _participants(path: Path | None, subjects: set[str]) -> tuple[Participants, list[str]]:
    """Return the table and warnings. The tracts are worth writing even if it is absent or cannot be read."""
    if path is None or not os.path.lexists(path):
        return Participants(), []
    try:
        participants = read_participants(path)
    except SparseFODError as error:
        return Participants(), [f"{error} The tables of tracts lack its columns."]
    unknown = [f"sub-{subject}" for subject in sorted(subjects) if participants.find(subject) is None]
    return participants, [f"{path.name} has no row for {_some(unknown)}, so its columns are n/a."] if unknown else []


def _response(record: Record) -> str:
    return digest_values(record.sidecar.get("Calibration", {}).get("Response"))


def _could_have(record: Record, methods: list[str]) -> bool:
    return record.status == "finished" and record.method in methods


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)


def _group_column(participants: Participants) -> str | None:
    """Return the column that names the groups, if the plots have enough colours for them."""
    by_name = {column.lower(): column for column in participants.columns}
    columns = (by_name[name] for name in _GROUP_COLUMNS if name in by_name)
    levels = ((column, {row[column] for row in participants.rows.values()}) for column in columns)
    return next((column for column, each in levels if len(each) < len(colours.SERIES)), None)


def _profile_figure(output_dir: Path, records: list[Record], participants: Participants) -> Figure:
    """Plot each group's mean and spread, from running sums: neither memory nor the page grows with the study."""
    column = _group_column(participants)
    groups = [(participants.find(r.subject) or {}).get(column, MISSING) if column else _EVERYONE for r in records]
    sizes = dict(sorted(Counter(groups).items()))
    numbers = {group: index for index, group in enumerate(sizes)}
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((len(sizes), PROFILE_POINTS, 3)))
    for record, group in zip(records, groups, strict=True):
        for row in read_rows(output_dir, record, PROFILES_TAIL):
            if row["density"] != MISSING:
                density = float(row["density"])
                sums[row["tract"]][numbers[group], int(row["point"]) - 1] += 1, density, density**2
    courses = read_keys(output_dir, records[0], PROFILES_TAIL).get("Courses", {})
    panels = [_profile_panel(name, courses.get(name, ""), sums[name]) for name in sorted(sums)]
    legend = {f"{group} ({size})": colours.series_colour(numbers[group]) for group, size in sizes.items()}
    caption = (
        "The fibre density along each tract that was measured. Solid lines are the mean of the scans, and dashed ones "
        "a standard deviation to either side. The numbers are in group_profiles.tsv."
    )
    return Figure(
        f"Profiles of the tracts, {records[0].method}", caption, panels, legend=legend, columns=_PLOTS_IN_A_ROW
    )


def _profile_panel(name: str, course: str, sums: np.ndarray) -> Panel:
    """``sums`` has shape (n_groups, n_points, 3): the count, the sum and the sum of squares."""
    count, total, squares = np.moveaxis(sums, -1, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = total / count
        spreads = np.sqrt(np.maximum(squares - total * means, 0) / np.where(count > 1, count - 1, np.nan))
    points = np.arange(1, PROFILE_POINTS + 1)
    chart = Chart(course, round_ticks(points), "density", round_ticks([0 * means, means, means + spreads]))
    for index, (mean, spread) in enumerate(zip(means, spreads, strict=True)):
        chart.line(points, mean, colours.series_colour(index))
        for edge in (mean - spread, mean + spread):
            chart.line(points, edge, colours.series_colour(index), width=0.8, dashes="3 3")
    return Panel(as_image(chart.svg()), name)
