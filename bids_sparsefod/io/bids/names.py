"""BIDS file names, and which files apply to an image."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

IMAGE_EXTENSIONS = (".nii.gz", ".nii")
_INDEX_ENTITIES = ("run", "echo", "chunk")


@dataclass(frozen=True)
class Name:
    """A file name in its parts. A piece that is not ``key-value`` is an entity with an empty value."""

    path: Path
    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> "Name":
        stem, dot, extension = path.name.partition(".")
        *pieces, suffix = stem.split("_")
        return cls(path, {key: value for key, _, value in (p.partition("-") for p in pieces)}, suffix, dot + extension)

    def applies_to(self, entities: dict[str, str], ignoring: Iterable[str] = ()) -> bool:
        """Whether this name has no entity that ``entities`` lacks or gives another value."""
        own = self.entities.keys() - set(ignoring)
        return all(key in entities and _value(key, self.entities[key]) == _value(key, entities[key]) for key in own)


def _value(key: str, value: str) -> str:
    return value.lstrip("0") if key in _INDEX_ENTITIES else value


def bare_labels(labels: Iterable[str], key: str) -> list[str]:
    """Return labels as typed, such as "sub-01/" for the ``key`` "sub", sorted and without the key or a slash."""
    return sorted({label.removeprefix(f"{key}-").rstrip("/") for label in labels})


def join_entities(entities: dict[str, str]) -> str:
    return "_".join(f"{key}-{value}" if value else key for key, value in entities.items())


class Listings:
    """Folder listings that are each read once, since all scans inherit from a top folder that may be very large."""

    def __init__(self) -> None:
        self.named = functools.cache(self._named)

    @staticmethod
    def _named(folder: Path, suffix: str) -> list[Name]:
        """Return the visible files with a suffix, including links whose content is not here."""
        paths = folder.iterdir() if folder.is_dir() else ()
        names = (Name.of(path) for path in paths if f"{suffix}." in path.name)
        return sorted((name for name in names if name.suffix == suffix), key=lambda name: name.path)

    def inherited(self, image: Name, root: Path, extension: str) -> list[Name]:
        """Return the files that apply to an image by the inheritance principle, the one that counts most last."""
        folders = [root / folder for folder in reversed(image.path.relative_to(root).parents)]
        return [
            name
            for folder in folders
            for name in sorted(self.named(folder, image.suffix), key=lambda name: len(name.entities))
            if name.extension == extension and name.applies_to(image.entities)
        ]
