"""Small charts as SVG text. Importing and running matplotlib would take longer than all the rest of a report."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import ArrayLike

from bids_sparsefod.reports.draw.canvas import data_uri, encode, to_image

INK, GRID = "#39424e", "#e3e7ec"
_SIZE = (380, 280)
_MARGIN, _Y_LABELS, _LINE = 18, 44, 22  # pixels
_MOST_TICKS = 5


def element(name: str, content: str = "", **attributes: Any) -> Markup:
    """Return an SVG element. Text is escaped unless it is ``Markup``; ``stroke_width`` becomes ``stroke-width``."""
    written = "".join(
        f' {key.replace("_", "-")}="{format(value, ".1f") if isinstance(value, float) else escape(value)}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{written}>{escape(content)}</{name}>")


def label(text: str, x: float, y: float, anchor: str = "middle", **attributes: Any) -> Markup:
    """Return text that is centred vertically on ``y``."""
    return element("text", text, x=x, y=y, text_anchor=anchor, dominant_baseline="central", fill=INK, **attributes)


def _drawing(parts: Iterable[Markup], width: int, height: int) -> Markup:
    """Return a whole SVG document."""
    style = {"font_family": "Helvetica, Arial, sans-serif", "font_size": 13}
    size = {"width": width, "height": height, "viewBox": f"0 0 {width} {height}"}
    return element("svg", Markup().join(parts), xmlns="http://www.w3.org/2000/svg", **size, **style)


def as_image(svg: Markup) -> str:
    """Return an SVG document as a data URI."""
    return data_uri("image/svg+xml", svg.encode())


def round_ticks(values: ArrayLike) -> dict[float, str]:
    """Return a few round, evenly spaced positions that enclose the finite ``values``, and their labels."""
    finite = np.asarray(values, float)
    finite = finite[np.isfinite(finite)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    if high - low <= 1e-4 * abs(high):
        low, high = (low - 0.1 * abs(low), high + 0.1 * abs(high)) if high else (0, 1)
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10((high - low) / _MOST_TICKS))
    step = steps[np.argmax((high - low) / steps <= _MOST_TICKS)]
    ticks = step * np.arange(np.floor(low / step + 1e-9), np.ceil(high / step - 1e-9) + 1)
    return {float(tick): f"{tick + 0:g}" for tick in ticks}


class Chart:
    """Two linear axes, which run from their first to their last tick."""

    def __init__(
        self,
        x_title: str,
        x_ticks: Mapping[float, str],
        y_title: str,
        y_ticks: Mapping[float, str],
        size: tuple[int, int] = _SIZE,
    ) -> None:
        self._size = width, height = size
        self._x_range, self._y_range = ((min(ticks), max(ticks)) for ticks in (x_ticks, y_ticks))
        left, right = _MARGIN + (_Y_LABELS if y_title else 0), width - _MARGIN
        top, bottom = _MARGIN / 2, height - _LINE * (2 if x_title else 1)
        self._across, self._down = (left, right), (bottom, top)
        self.parts = [
            label(x_title, (left + right) / 2, height - _LINE / 2),
            label(y_title, -(top + bottom) / 2, _LINE / 2, transform="rotate(-90)"),
        ]
        for text, (x, _) in zip(x_ticks.values(), self.place(list(x_ticks), 0), strict=True):
            self.parts += [element("line", x1=x, x2=x, y1=top, y2=bottom, stroke=GRID), label(text, x, bottom + 13)]
        for text, (_, y) in zip(y_ticks.values(), self.place(0, list(y_ticks)), strict=True):
            self.parts += [element("line", x1=left, x2=right, y1=y, y2=y, stroke=GRID), label(text, left - 6, y, "end")]

    def place(self, x: ArrayLike, y: ArrayLike) -> list[list[float]]:
        """Return the positions in the drawing of the finite points; those beyond an axis stop at its end."""
        across = np.interp(np.ravel(x), self._x_range, self._across)
        down = np.interp(np.ravel(y), self._y_range, self._down)
        points = np.column_stack(np.broadcast_arrays(across, down))
        return points[np.isfinite(points).all(axis=1)].tolist()

    def line(self, x: ArrayLike, y: ArrayLike, colour: str, *, width: float = 2.2, dashes: str = "none") -> None:
        points = " ".join(f"{across:.1f},{down:.1f}" for across, down in self.place(x, y))
        style: dict[str, Any] = {"fill": "none", "stroke": colour, "stroke_width": width, "stroke_dasharray": dashes}
        self.parts.append(element("polyline", points=points, **style))

    def dots(self, x: ArrayLike, y: ArrayLike, colour: str, *, radius: float = 3.5, opacity: float = 1.0) -> None:
        circles = Markup().join(element("circle", cx=across, cy=down, r=radius) for across, down in self.place(x, y))
        self.parts.append(element("g", circles, fill=colour, fill_opacity=opacity))

    def picture(self, plane: np.ndarray) -> None:
        """Stretch (height, width, 3) colours over the area between the axes."""
        (left, right), (bottom, top) = self._across, self._down
        area = {"x": left, "y": top, "width": right - left, "height": bottom - top}
        self.parts.append(_image(plane, style="image-rendering: pixelated", **area))

    def svg(self) -> Markup:
        return _drawing(self.parts, *self._size)


class Disc:
    """Axes on the sphere, seen from above in Lambert's equal-area projection of the upper half."""

    _RADIUS = 116

    def __init__(self) -> None:
        self._centre = x, y = _SIZE[0] / 2, _SIZE[1] / 2
        rings = {GRID: np.sqrt(1 - np.cos(np.radians([30, 60]))), INK: [1.0]}
        self.parts = [
            element("circle", cx=x, cy=y, r=self._RADIUS * radius, fill="none", stroke=colour)
            for colour, radii in rings.items()
            for radius in radii
        ]
        gap = self._RADIUS + 15
        for letter, (right, down) in zip("LRAP", [(-gap, 0), (gap, 0), (0, -gap), (0, gap)], strict=True):
            self.parts.append(label(letter, x + right, y + down, font_weight="bold"))

    def dots(self, directions: np.ndarray, colour: str, *, radius: float = 4.5) -> None:
        """Mark (n, 3) unit world vectors."""
        upper = np.where(directions[:, 2:] < 0, -directions, directions)
        for x, y in self._centre + self._RADIUS * upper[:, :2] * [1, -1] / np.sqrt(1 + upper[:, 2:]):
            self.parts.append(element("circle", cx=x, cy=y, r=radius, fill=colour, stroke="white", stroke_width=1.2))

    def shade(self, directions: np.ndarray, colours: np.ndarray) -> None:
        """Give each point of the disc the (n, 3) colour of the nearest of (n, 3) unit world vectors."""
        side = 2 * self._RADIUS
        right, up = np.meshgrid(np.linspace(-1, 1, side), np.linspace(1, -1, side))
        squared = right**2 + up**2
        stretch = np.sqrt(np.maximum(2 - squared, 0))
        points = np.stack([right * stretch, up * stretch, 1 - squared], axis=-1).astype(np.float32)
        nearest = np.abs(points @ directions.T.astype(np.float32)).argmax(axis=-1)
        x, y = np.subtract(self._centre, self._RADIUS)
        self.parts.append(_image(np.dstack([colours[nearest], squared <= 1]), x=x, y=y, width=side, height=side))

    def svg(self) -> Markup:
        return _drawing(self.parts, *_SIZE)


def _image(plane: np.ndarray, **attributes: Any) -> Markup:
    return element("image", href=encode(to_image(plane), lossless=True), preserveAspectRatio="none", **attributes)
