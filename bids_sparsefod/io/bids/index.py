"""pybids indexes of one subject each, and the filters that are run against them.

An index that is rooted at the subject's folder costs the same however large the dataset is.
"""

import hashlib
import json
import re
import secrets
import shutil
import sqlite3
import tempfile
import weakref
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.io.bids.names import IMAGE_EXTENSIONS, Name
from bids_sparsefod.io.files.text import read_json

_FORMAT_VERSION = 1
_DATABASE_FILE = "layout_index.sqlite"
# From the key in a file name to the name that pybids and filter files use.
_ENTITIES = {
    "sub": "subject",
    "ses": "session",
    "task": "task",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "dir": "direction",
    "run": "run",
    "echo": "echo",
    "part": "part",
    "chunk": "chunk",
    "space": "space",
    "res": "res",
    "desc": "desc",
}
_FIXED = ("datatype", "suffix", "extension")
_LABEL = "[a-zA-Z0-9+]+"
_RUN = re.compile(r"\d{1,18}")  # as large as the index can hold
_WITHIN_NAME = r"(?=[^/\\]*$)"


def _configuration() -> dict[str, Any]:
    """Entities that match in the file name only. pybids' own also match in the folders above the dataset."""
    patterns = {name: rf"[_/\\]{key}-({_LABEL}){_WITHIN_NAME}" for key, name in _ENTITIES.items()}
    patterns |= {
        "run": rf"_run-(\d+){_WITHIN_NAME}",
        "datatype": r"[/\\]([a-z]+)[/\\][^/\\]+$",
        "suffix": r"_([a-zA-Z0-9]+)\.[^/\\]+$",
        "extension": r"[^./\\](\.[^/\\]+)$",
    }
    entities = [{"name": name, "pattern": pattern} for name, pattern in patterns.items()]
    return {
        "name": "dwi",
        "entities": [each | ({"dtype": "int"} if each["name"] == "run" else {}) for each in entities],
    }


class SubjectIndex:
    """The diffusion-weighted images of one subject.

    With a ``database_dir`` the index is kept there under a digest of the subject's file names, which are all that it
    depends on, so it cannot go stale. It is built aside and renamed into place, so jobs need no lock to share it.
    """

    def __init__(self, folder: Path, database_dir: Path | None = None) -> None:
        self.folder = folder
        self.notes: list[str] = []
        self._layout: Any = self._open_shared(database_dir) if database_dir else None

    def images(self, filters: dict[str, Any] | None = None) -> list[Path]:
        if self._layout is None and not filters:  # Importing pybids takes longer than all other checks of a scan.
            names = (Name.of(path) for folder in dwi_folders(self.folder) for path in folder.iterdir())
            images = (name for name in names if name.entities and name.suffix == "dwi")
            return sorted(name.path for name in images if name.extension in IMAGE_EXTENSIONS and not name.path.is_dir())
        self._layout = self._layout or self._open(None)
        query = {"datatype": "dwi", "suffix": "dwi", "extension": list(IMAGE_EXTENSIONS)}
        found = set(self._layout.get(return_type="filename", **query))
        if filters:
            found &= set(self._layout.get(return_type="filename", **filters))
        return sorted(map(Path, found))

    def _open(self, database: Path | None) -> Any:
        from bids.layout import BIDSLayout, BIDSLayoutIndexer

        other_folders = re.compile(r"^/(ses-[^/]+/)?(?!dwi(/|$)|ses-)[^/]+")
        indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[other_folders])
        return BIDSLayout(
            self.folder, validate=False, config=[_configuration()], database_path=database, indexer=indexer
        )

    def _open_shared(self, database_dir: Path) -> Any:
        from sqlalchemy.exc import SQLAlchemyError

        digest = self._digest()
        database = database_dir / f"{self.folder.name}_{digest}"
        try:
            if (database / _DATABASE_FILE).exists():
                return self._open_copy(database)
            layout = self._open(None)
            if self._digest() == digest:  # No file came or went meanwhile.
                _publish(layout, database)
            return layout
        except (OSError, sqlite3.Error, SQLAlchemyError) as error:
            cause = getattr(error, "strerror", None) or getattr(error, "orig", error)
            self.notes.append(f"The index in {database_dir} cannot be used ({cause}), so files were indexed in memory.")
            return self._open(None)

    def _open_copy(self, database: Path) -> Any:
        """Open a private copy, since SQLite's locks are unreliable on the network file systems that jobs share."""
        private = tempfile.mkdtemp(prefix="sparsefod-index-")
        weakref.finalize(self, shutil.rmtree, private, ignore_errors=True)
        shutil.copyfile(database / _DATABASE_FILE, Path(private, _DATABASE_FILE))
        return self._open(Path(private))

    def _digest(self) -> str:
        import bids

        names = sorted(str(path) for folder in dwi_folders(self.folder) for path in folder.iterdir())
        content = json.dumps([_FORMAT_VERSION, bids.__version__, _configuration(), str(self.folder), names])
        return hashlib.sha256(content.encode()).hexdigest()[:16]


def _publish(layout: Any, database: Path) -> None:
    draft = database.with_name(f".partial-{secrets.token_hex(8)}")
    try:
        layout.save(draft, replace_connection=False)
        draft.rename(database)
    except OSError:
        if not database.exists():  # Otherwise another job was faster, with the same content.
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def dwi_folders(subject_folder: Path) -> list[Path]:
    """Return a subject's dwi folders, with or without sessions."""
    folders = [subject_folder, *(path for path in subject_folder.iterdir() if path.name.startswith("ses-"))]
    return [folder / "dwi" for folder in folders if (folder / "dwi").is_dir()]


def read_filters(path: Path | str) -> dict[str, Any]:
    """Return the pybids query of a filter file: its "dwi" entry, as in QSIPrep, or else its top level."""
    try:
        content = read_json(path)
    except BadDataError as error:
        raise UsageError(str(error)) from error
    query = content.get("dwi", content)
    if not isinstance(query, dict) or any(isinstance(value, dict) for value in query.values()):
        raise UsageError(f'{path} has no filter for "dwi". Write one like {{"dwi": {{"acquisition": "short"}}}}.')
    filters: dict[str, Any] = {}
    for key, value in query.items():
        name = _ENTITIES.get(key, key)
        if name == "regex_search":
            if value not in (True, False, None):
                raise UsageError(f'{path} gives "{key}" the value {_shown(value)}. Give true or false, without quotes.')
            filters[name] = bool(value)
        elif name in (*_ENTITIES.values(), *_FIXED):
            items = value if isinstance(value, list) and value else [value]
            filters[name] = [_query_value(path, name, item) for item in items]
        else:
            raise UsageError(f'{path} filters on "{key}", which is not an entity. Use {", ".join(_ENTITIES.values())}.')
    is_pattern = filters.get("regex_search", False)
    for name in (*_ENTITIES.values(), *(_FIXED if is_pattern else ())):
        for label in filters.get(name, ()):
            if isinstance(label, str):
                _check_label(path, label, is_pattern)
    return filters


def _shown(value: Any) -> str:
    return f"{json.dumps(value):.60}"


def _check_label(path: Path | str, label: str, is_pattern: bool) -> None:
    """Refuse what could match no file, and would leave scans out in silence."""
    if not is_pattern and not re.fullmatch(_LABEL, label):
        raise UsageError(f'{path} has "{label}", which is not a label. Give only the letters and digits after the key.')
    try:
        re.compile(label if is_pattern else "")
    except (re.error, RecursionError, OverflowError) as error:
        raise UsageError(f'{path} has "{label}", which is not a regular expression: {error}.') from error


def _query_value(path: Path | str, name: str, value: Any) -> Any:
    from bids.layout import Query

    special = {None: Query.NONE, "*": Query.ANY}
    if isinstance(value, str | None) and value in special:
        return special[value]
    if (
        isinstance(value, bool)
        or not isinstance(value, str | int)
        or (name == "run" and not _RUN.fullmatch(str(value)))
    ):
        raise UsageError(f'{path} gives "{name}" the value {_shown(value)}. Give a label, a list, null or "*".')
    return int(value) if name == "run" else str(value)
