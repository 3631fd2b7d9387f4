"""Finding the scans of a BIDS dataset."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import NothingSelectedError
from bids_sparsefod.io.bids.auxiliary import reversed_spares, why_auxiliary
from bids_sparsefod.io.bids.companions import find_companions, find_confounds
from bids_sparsefod.io.bids.dataset import Dataset, list_some, open_dataset, select_subjects
from bids_sparsefod.io.bids.field_maps import Links, field_images, find_links, given_fieldmap
from bids_sparsefod.io.bids.index import SubjectIndex, dwi_folders, read_filters
from bids_sparsefod.io.bids.inheritance import Found, by_grid, describe, group_parts, scan_entities
from bids_sparsefod.io.bids.lookalikes import passed_over_scans
from bids_sparsefod.io.bids.names import Listings, Name, bare_labels, join_entities
from bids_sparsefod.io.dwi.phase_encoding import number_in
from bids_sparsefod.io.dwi.scan_files import ScanFiles, Series
from bids_sparsefod.io.files.text import absolute, require_folder
from bids_sparsefod.model.notes import note

_BIDS_NAME = re.compile(r"([a-z]+-[a-zA-Z0-9+]+_)+dwi\.nii(\.gz)?")
_PHASE = "only magnitude images are fitted"  # Such a file is the other half of a run, and no run of its own.
_SAME_ECHO_TIME = 1.05  # a ratio


@dataclass(frozen=True)
class Discovery:
    """The scans to process, and notes for the log on what was passed over."""

    scans: tuple[ScanFiles, ...]
    notes: tuple[str, ...]


def find_scans(
    bids_dir: Path | str,
    *,
    participants: Sequence[str] = (),
    sessions: Sequence[str] = (),
    filter_file: Path | str | None = None,
    database_dir: Path | str | None = None,
    derivatives: Sequence[Path | str] = (),
    validate: bool = True,
    join_runs: bool = False,
) -> Discovery:
    """Find the selected scans of a raw or preprocessed dataset, looking into no other subject's folder.

    Only what concerns the whole run is raised here. A fault of one scan waits until that scan is checked.
    """
    dataset = open_dataset(bids_dir, validate=validate)
    search = _Search(
        dataset,
        filters=read_filters(filter_file) if filter_file else {},
        sessions=set(bare_labels(sessions, "ses")),
        database_dir=Path(database_dir).absolute() if database_dir else None,
        derivatives=[require_folder(folder) for folder in derivatives],
        validate=validate,
        join_runs=join_runs,
    )
    by_subject = {subject: search.scans_of(subject) for subject in select_subjects(dataset.root, participants)}
    scans = tuple(scan for found in by_subject.values() for scan in found)
    notes = list(dict.fromkeys(search.notes))
    if not scans:
        given = (("--participant-label", participants), ("--session-label", sessions), (str(filter_file), filter_file))
        selection = " and ".join(name for name, value in given if value)
        raise NothingSelectedError(
            f"{dataset.root} has no diffusion scan (sub-*/[ses-*/]dwi/*_dwi.nii[.gz])"
            + (f" that matches {selection}. Check the selection." if selection else ". Check the folder.")
            + "".join(f" {text}" for text in notes[:3])
        )
    if without := [subject for subject, found in by_subject.items() if not found]:
        notes.append(f"No diffusion scan was selected for participant {list_some(without)}.")
    if absent := sorted(search.sessions - {scan.entities.get("ses", "") for scan in scans}):
        notes.append(f"No diffusion scan was selected in session {list_some(absent)}.")
    return Discovery(scans, tuple(notes))


@dataclass
class _Search:
    dataset: Dataset
    filters: dict[str, Any]
    sessions: set[str]
    database_dir: Path | None
    derivatives: list[Path]
    validate: bool
    join_runs: bool
    listings: Listings = field(default_factory=Listings)
    notes: list[str] = field(default_factory=list)

    def scans_of(self, subject: str) -> list[ScanFiles]:
        """A folder that cannot be listed stands for one scan that will fail, so that other subjects go on."""
        folder = self.dataset.root / f"sub-{subject}"
        earlier = len(self.notes)
        try:
            scans = self._scans_in(folder)
        except OSError as error:
            fault = f"Cannot read {error.filename}: {error.strerror}. Check its permissions."
            parts = (Series(str(folder), None, None),)
            return [ScanFiles(folder.name, parts, {"sub": subject}, fault=fault, readable=False)]
        # A report that left out a skipped run would look complete.
        skipped = tuple(
            note(text) for text in self.notes[earlier:] if text.startswith("Skipped ") and _PHASE not in text
        )
        return [replace(scan, warnings=scan.warnings + skipped) for scan in scans]

    def _scans_in(self, folder: Path) -> list[ScanFiles]:
        self.notes += [
            f"Skipped {path.name}: {why}." for path, why in passed_over_scans(folder) if self._in_sessions(path)
        ]
        if not [path for dwi_folder in dwi_folders(folder) for path in dwi_folder.iterdir()]:
            return []
        index = SubjectIndex(folder, self.database_dir)
        self.notes += index.notes
        names = [Name.of(path) for path in index.images()]
        chosen = {path for path in index.images(self.filters) if self._in_sessions(path)}
        images = [describe(name, self.dataset.root, self.listings) for name in names if self._usable(name, chosen)]
        others = images + field_images(folder, self.dataset.root, self.listings)
        groups, spares, doubts = self._groups(images)
        scans, skipped = [], dict[Path, str]()
        # Scans are named before the selection is applied, so that jobs with different filters agree on the names.
        for entities, group in zip(scan_entities(groups), groups, strict=True):
            parts = [part for part in group if part not in spares]
            selected = [part for part in parts if part.name.path in chosen]
            if selected and (reason := why_auxiliary(selected, _beside(group, groups))):
                skipped |= dict.fromkeys((part.name.path for part in selected), reason)
            elif selected:
                links = find_links(selected, [part for part in group if part in spares], others, self.dataset.root)
                entities = entities if selected == parts else selected[0].name.entities
                scans.append(self._scan_files(entities, selected, links, doubts.get(parts[0], [])))
        serving = {Path(path) for scan in scans for each in scan.fieldmaps for path in each.images}
        self.notes += [f"Skipped {path.name}: {reason}." for path, reason in skipped.items() if path not in serving]
        return scans

    def _groups(self, images: list[Found]) -> tuple[list[list[Found]], list[Found], dict[Found, list[str]]]:
        """Return the images as scans, those of their parts that serve only the field, and warnings by first part."""
        groups, spares, doubts = [], [], dict[Found, list[str]]()
        for group in group_parts(images, self.join_runs):
            spares += reversed_spares(group)
            first, *others = by_grid([part for part in group if part not in spares])
            groups += [first + [part for part in group if part in spares], *others]
            if others:
                message = (
                    f"{', '.join(parts[0].name.path.name for parts in (first, *others))} were to be joined, but their "
                    "grids differ in size or lie far apart, so each is fitted alone. To join them, resample them first."
                )
                self.notes.append(message)
                doubts |= {parts[0]: [message] for parts in (first, *others)}
        return groups, spares, doubts

    def _in_sessions(self, path: Path) -> bool:
        return not self.sessions or path.relative_to(self.dataset.root).parts[1].removeprefix("ses-") in self.sessions

    def _usable(self, name: Name, chosen: set[Path]) -> bool:
        part = name.entities.get("part", "mag")
        if part != "mag" and not (part == "real" and "real" in self.filters.get("part", ())):
            reason = _PHASE
        elif not self._in_its_folder(name):
            reason = "its subject and session are not those of its folder"
        elif self.validate and not _BIDS_NAME.fullmatch(name.path.name):
            reason = "its name is not made of key-value pairs; rename it or pass --skip-bids-validation"
        else:
            return True
        if name.path in chosen:
            self.notes.append(f"Skipped {name.path.name}: {reason}.")
        return False

    def _in_its_folder(self, name: Name) -> bool:
        expected = tuple(f"{key}-{name.entities[key]}" for key in ("sub", "ses") if key in name.entities)
        return name.path.relative_to(self.dataset.root).parts[:-2] == expected

    def _scan_files(self, entities: dict[str, str], parts: list[Found], links: Links, doubts: list[str]) -> ScanFiles:
        first = parts[0].name
        companions = find_companions(first, self.dataset.root, self.derivatives, self.listings)
        preprocessed = _is_preprocessed(self.dataset, first)
        warnings = [warning for part in parts for warning in part.warnings] + list(companions.warnings)
        warnings += doubts + _unlike_echoes(parts) + list(() if preprocessed else links.warnings)
        faults = [part.fault for part in parts if part.fault]
        if len({join_entities(part.name.entities) for part in parts}) < len(parts):
            faults.append(
                f"{', '.join(part.series.image for part in parts)}: a scan is both .nii and .nii.gz. Remove one."
            )
        return ScanFiles(
            name=join_entities(entities),
            parts=tuple(part.series for part in parts),
            entities=entities,
            mask=companions.mask,
            reference=companions.reference,
            preprocessed=preprocessed,
            from_qsiprep=self.dataset.from_qsiprep,
            after_qsiprep=self.dataset.after_qsiprep,
            unused_masks=companions.unused_masks,
            fieldmaps=links.fieldmaps,
            confounds=find_confounds(first, self.listings) if preprocessed else None,
            warnings=tuple(warnings),
            fault=faults[0] if faults else None,
        )


def _beside(group: list[Found], groups: list[list[Found]]) -> list[list[Found]]:
    return [other for other in groups if other != group and other[0].name.path.parent == group[0].name.path.parent]


def _unlike_echoes(parts: list[Found]) -> list[str]:
    times = sorted(filter(None, (number_in(part.metadata, "EchoTime") for part in parts)))
    if not times or times[-1] < _SAME_ECHO_TIME * times[0]:
        return []
    return [
        f"The parts' echo times run from {times[0]:g} to {times[-1]:g} s, so their contrasts differ. Fit them apart."
    ]


def _is_preprocessed(dataset: Dataset | None, name: Name) -> bool:
    return (dataset is not None and dataset.is_derivative) or "preproc" in name.entities.get("desc", "")


def loose_scan(
    dwi: Path | str, bval: Path | str, bvec: Path | str, *, fieldmaps: Sequence[Path | str] = ()
) -> ScanFiles:
    """Describe files that were named one by one. QSIPrep's are recognised by their .b file or their dataset."""
    dwi, bval, bvec = map(absolute, (dwi, bval, bvec))
    name = Name.of(dwi)
    subject_folder = next((each for each in dwi.parents[1:3] if each.name.startswith("sub-") and each.is_dir()), None)
    dataset = open_dataset(subject_folder.parent, validate=False) if subject_folder else None
    stem = re.sub(r"\.nii(\.gz)?$", "", dwi.name)
    # A .bvec from elsewhere was not written by this dataset's pipeline.
    from_qsiprep = dataset is not None and dataset.from_qsiprep and bvec == dwi.with_name(f"{stem}.bvec")
    world_table = bvec.with_suffix(".b")
    series = Series(str(dwi), str(bval), str(bvec), str(world_table) if world_table.is_file() else None)
    return ScanFiles(
        name=stem.removesuffix("_dwi"),
        parts=(series,),
        entities=name.entities if _BIDS_NAME.fullmatch(dwi.name) else {},
        preprocessed=_is_preprocessed(dataset, name),
        from_qsiprep=from_qsiprep,
        after_qsiprep=dataset is not None and dataset.after_qsiprep,
        fieldmaps=(given_fieldmap(fieldmaps),) if fieldmaps else (),
        confounds=find_confounds(name, Listings()) if _is_preprocessed(dataset, name) else None,
    )
