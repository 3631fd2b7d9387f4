"""One scan's named tracts on disk: two tables with their sidecars, and the streamlines."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_sparsefod import __version__
from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.derivatives.records import Record
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.tables import write_table
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.model.notes import note

if TYPE_CHECKING:  # Reading the tables needs no numba.
    from bids_sparsefod.io.tracts.atlas import Atlas
    from bids_sparsefod.tracts.measures import Tract, Tracts

TRACTS_TAIL, PROFILES_TAIL = "_desc-tracts_stats.tsv", "_desc-profiles_stats.tsv"
_FORMAT_VERSION = 1

_NAME = {"tract": {"Description": "The bundle: the name of its file in the atlas"}}
_POINT = {"point": {"Description": "The place along the bundle, from 1, running as the scan's sidecar says in Courses"}}
MEASURES: dict[str, dict[str, Any]] = {
    "density": {"Description": "Mean integral of the FOD's lobe that runs along the bundle"},
    "fa": {"Description": "Mean fractional anisotropy"},
    "md": {"Description": "Mean diffusivity", "Units": "mm^2/s"},
    "coverage": {"Description": "Share of the bundle that lies in the scan's mask"},
    "agreement": {"Description": "Share of the bundle that runs along a lobe of the FOD"},
}
FAULTS = {
    "thin": "too thin for these voxels",
    "uncovered": "too little of it is in the scan",
    "misplaced": "it does not run along the fibres",
    "unfitted": "the atlas does not fit the head",
}
TRACT_COLUMNS, PROFILE_COLUMNS = _NAME | MEASURES, _NAME | _POINT | MEASURES
_FAULT = {"fault": {"Description": "Why the bundle has no density, FA or MD", "Levels": FAULTS}}


def describe_tracts(found: "Tracts", atlas: "Atlas", folder: Path, digest: str) -> dict[str, Any]:
    """Return the keys that both sidecars share."""
    placement, warnings = found.placement, []
    if found.misfit:
        warnings.append(
            f"The atlas does not fit this head: {found.misfit}. No bundle was measured. It takes most of a brain, "
            "a sound gradient table, and an atlas of the same species, in RAS axes, with bundles all over the brain."
        )
    elif all(tract.fault for tract in found.tracts):
        warnings.append("No bundle of the atlas could be measured. The table of tracts says why, under fault.")
    if empty := sorted(atlas.files.keys() - {bundle.name for bundle in atlas.bundles}):
        warnings.append(note(f"The atlas has no streamlines for {', '.join(empty)}."))
    return {
        "FormatVersion": _FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Atlas": {"Name": folder.name, "Digest": digest, "Bundles": len(atlas.files)},
        "Placement": {
            "Match": round(placement.match, 3),
            "RivalMatch": round(placement.rival, 3),
            "Span": round(placement.span, 3),
            "Scales": placement.warp.scales.round(3).tolist(),
        },
        "Warnings": warnings,
    }


def write_tables(found: "Tracts", atlas: "Atlas", keys: Mapping[str, Any], stem: str) -> list[Path]:
    """Write the table of tracts, that of profiles, and then their sidecars, to paths that start with ``stem``."""
    tracts = {tract.name: tract for tract in found.tracts}
    means = (
        _cells(tracts[name], 0) | {"fault": tracts[name].fault} if name in tracts else {"tract": name, "fault": "thin"}
        for name in atlas.files
    )
    points = (_cells(tract, point) for tract in found.tracts for point in range(1, len(tract.coverage)))
    courses = {"Courses": {bundle.name: bundle.course for bundle in atlas.bundles}}
    means_file = write_table(means, list(TRACT_COLUMNS | _FAULT), stem + TRACTS_TAIL)
    points_file = write_table(points, list(PROFILE_COLUMNS), stem + PROFILES_TAIL)
    return [
        means_file,
        points_file,
        write_json(TRACT_COLUMNS | _FAULT | dict(keys), means_file.with_suffix(".json")),
        write_json(PROFILE_COLUMNS | dict(keys) | courses, points_file.with_suffix(".json")),
    ]


def _cells(tract: "Tract", point: int) -> dict[str, Any]:
    columns = tract.values | {"coverage": tract.coverage, "agreement": tract.agreement}
    return {"tract": tract.name, "point": point} | {name: float(values[point]) for name, values in columns.items()}


def is_tract_output(name: str) -> bool:
    """Whether a record's output is a table of tracts or its sidecar, their figures, or their streamlines."""
    return re.search(r"_model-[^_/]+_(desc-(tracts|profiles)_|tracts/)", name) is not None


def recorded_table(output_dir: Path, record: Record, tail: str = TRACTS_TAIL) -> Path | None:
    """Return a finished result's table of tracts, or of profiles, if it was made with an atlas."""
    names = (name for name in record.outputs if name.endswith(tail))
    return next((output_dir / name for name in names), None) if record.status == "finished" else None


def read_keys(output_dir: Path, record: Record, tail: str = TRACTS_TAIL) -> dict[str, Any]:
    """Return the sidecar of that table, or nothing if there is none that this version understands."""
    table = recorded_table(output_dir, record, tail)
    try:
        keys = read_json(table.with_suffix(".json")) if table else {}
    except SparseFODError:
        return {}
    return keys if keys.get("FormatVersion") == _FORMAT_VERSION else {}


def with_tract_warnings(output_dir: Path, record: Record) -> Record:
    """Return a record whose warnings include those of its tracts, to be judged. The fit's own sidecars lack them."""
    warnings = [*record.sidecar.get("Warnings", ()), *read_keys(output_dir, record).get("Warnings", ())]
    return replace(record, sidecar=record.sidecar | {"Warnings": warnings})
