"""What a page shows, as plain values that can be kept as JSON until the page is put together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

# A share of the page. "large" is half of it, and as high as two rows of maps.
Width = Literal["full", "large", "half", "third", "quarter"]


@dataclass(frozen=True)
class Panel:
    """One picture, as a data URI, and the words under it."""

    image: str
    label: str = ""


@dataclass(frozen=True)
class ColourBar:
    """Evenly spaced CSS colours, and the values at their two ends."""

    stops: Sequence[str]
    low: str
    high: str


@dataclass(frozen=True)
class Figure:
    """A row of pictures, a table, or both.

    Attributes
    ----------
    legend : mapping
        From words to the CSS colour that they explain.
    table : rows of text
        The first row is the heading.
    columns
        How many pictures stand in a row; by default all of them.
    """

    title: str
    caption: str
    panels: Sequence[Panel] = ()
    width: Width = "full"
    legend: Mapping[str, str] = field(default_factory=dict)
    colour_bar: ColourBar | None = None
    table: Sequence[Sequence[str]] = ()
    columns: int | None = None
