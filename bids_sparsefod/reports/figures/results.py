"""Figures of what a method found, drawn from whichever images its ``Maps`` hold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_sparsefod.io.derivatives.exports import fibre_vectors
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.reports.draw import colours
from bids_sparsefod.reports.draw.canvas import Canvas
from bids_sparsefod.reports.draw.charts import round_ticks
from bids_sparsefod.reports.draw.figure import ColourBar, Figure, Panel, Width
from bids_sparsefod.reports.draw.glyphs import render_glyphs
from bids_sparsefod.reports.draw.views import View
from bids_sparsefod.reports.figures.anisotropy import Window

_OVERVIEW_SIDE, _CLOSE_UP_SIDE, _MAP_SIDE = 1000, 800, 420
_ANATOMY_BRIGHTNESS = 0.38  # Dim enough for blue fibres to stand out.
_FULL_LENGTH_PERCENTILE = 85
_GLYPH_SIZE = 1.25  # voxels
_FEWEST_ENLARGED = 5  # voxels across a close-up
_TOP_PERCENTILE, _HEADROOM = 90, 1.3  # The mask's rim would otherwise take up the whole colour bar.
_SLIVER = 0.25  # A slice this much thinner than the fullest shows too little to be worth a map.


@dataclass(frozen=True)
class _ScalarMap:
    """How to show one image: ``top`` is the end of the colour bar, after scaling; None takes it from the values."""

    title: str
    caption: str
    stops: tuple[str, ...] = colours.HEAT
    top: float | None = None
    scale: float = 1
    units: str = ""


_SCALAR_MAPS = {
    "density": _ScalarMap(
        "Fibre density", "White matter should be evenly near one, and cortex and fluid dark.", colours.GREYS, 1.5
    ),
    "fa": _ScalarMap("Fractional anisotropy", "White matter should be bright and sharp.", colours.GREYS, 1),
    "md": _ScalarMap(
        "Mean diffusivity", "Stripes or ghosts are undersampling artefacts.", colours.GREYS, 3, 1e3, " µm²/ms"
    ),
    "nonzeros": _ScalarMap("Non-zero coefficients", "How many atoms describe a voxel's signal on the first shell."),
    "residual": _ScalarMap(
        "Residual", "Root-mean-square error of S / S0. Stripes suggest motion; bright tracts, an unsuitable response."
    ),
    "uncertainty": _ScalarMap("Uncertainty", "Half-angle of the 90% cone round the first peak.", top=40, units="°"),
}


class ResultFigures:
    """Draws one result on some views, over ``anatomy``: a (height, width, 3) picture for each of them."""

    def __init__(self, maps: Maps, views: list[View], anatomy: list[np.ndarray]) -> None:
        self._images, self._views = maps.images, views
        self._anatomy = {view: plane * _ANATOMY_BRIGHTNESS for view, plane in zip(views, anatomy, strict=True)}
        fullest = max(view.extent.min() for view in views)
        self._map_views = [view for view in views if view.extent.min() >= _SLIVER * fullest]
        self._map_width: Width = "half" if len(self._map_views) > 1 else "quarter"
        fibres = fibre_vectors(maps)
        planes = {view: view.take(fibres) for view in views}
        self._main_axes = _to_common_scale({view: vectors[:, :, :1] for view, vectors in planes.items()})
        self._vectors = _to_common_scale(planes)

    def overview(self, marked: tuple[View, Window] | None = None) -> Figure:
        """Draw the peaks, or a tensor's main axis, in every view, and enlarge the ``marked`` window."""
        panels = []
        for view in self._views:
            canvas = Canvas(view, _OVERVIEW_SIDE).fill(self._anatomy[view], smooth=True).sticks(self._vectors[view])
            if marked is not None and marked[0] is view:
                window = marked[1]
                enlarged = self._enlarge(view, window).sticks(self._vectors[view][window])
                panels += [Panel(canvas.box(window).finish(), view.title), Panel(enlarged.finish(), "the yellow box")]
            else:
                panels.append(Panel(canvas.finish(), view.title))
        title, length = ("Peaks", "their size") if "peaks" in self._images else ("Main axis of the tensor", "FA")
        caption = (
            f"Over the b=0 image; length and brightness follow {length}. Lines should run along their tracts. If they "
            "cut across a curved one, such as the corpus callosum, the gradient table is probably mirrored."
        )
        return Figure(title, caption, panels, legend=colours.DIRECTIONS, columns=2)

    def close_up(self, view: View, window: Window) -> Figure:
        """Draw the glyphs of a few voxels."""
        canvas = self._enlarge(view, window)
        param = "fod" if "fod" in self._images else "odf"
        coefficients = canvas.view.take(self._images[param])[canvas.view.inside]
        size = round(_GLYPH_SIZE * np.sqrt(canvas.cell.prod()))
        canvas.sprites(render_glyphs(coefficients, view.axes, size))
        caption = (
            f"{param.upper()}s, less their isotropic part, in the yellow box, where the measured signal most suggests "
            "fibres that cross within the slice. Lobes should continue from voxel to voxel."
        )
        return Figure("Crossing region", caption, [Panel(canvas.finish(), view.title)], "large")

    def _enlarge(self, view: View, window: Window) -> Canvas:
        part = view.crop(window)
        extent = max(part.extent.max(), _FEWEST_ENLARGED * view.spacing.max())
        return Canvas(part, _CLOSE_UP_SIDE, extent).fill(0.6 * self._anatomy[view][window], smooth=True)

    def map_drawings(self) -> list[Callable[[], Figure]]:
        """Return what draws each image that has a value, or a colour, for each voxel."""
        figures: list[Callable[[], Figure]] = [self._colour_map]
        if "nfibers" in self._images:
            legend = dict(zip(("none", "one", "two", "three or more"), colours.COUNTS, strict=True))
            caption = "Crossings should form regions in white matter, not speckle."
            figures.append(partial(self._categories, "nfibers", "Fibre count", caption, legend))
        if "fractions" in self._images:
            figures.append(self._fractions)
        figures += [
            partial(self._scalar, param, style) for param, style in _SCALAR_MAPS.items() if param in self._images
        ]
        if "converged" in self._images:
            legend = {"stopped at the limit": colours.OUTLINE, "converged": colours.COUNTS[0]}
            caption = "Where the solver did not reach its tolerance."
            figures.append(partial(self._categories, "converged", "Convergence", caption, legend))
        return figures

    def _colour_map(self) -> Figure:
        def paint(view: View) -> np.ndarray:
            first = self._main_axes[view][:, :, 0]
            return colours.direction_colours(first) * np.linalg.norm(first, axis=-1, keepdims=True)

        caption = "In a brain, the corpus callosum should be red, and the corticospinal tract blue."
        return Figure("Main direction", caption, self._panels(paint), self._map_width, colours.DIRECTIONS)

    def _fractions(self) -> Figure:
        palette = colours.rgb(list(colours.TISSUES.values()))
        panels = self._panels(lambda view: view.take(self._images["fractions"]) @ palette)
        caption = "Shares of the b=0 signal. In a brain, the ventricles should be free water."
        return Figure("Fractions", caption, panels, self._map_width, colours.TISSUES)

    def _categories(self, param: str, title: str, caption: str, legend: Mapping[str, str]) -> Figure:
        palette = colours.rgb(list(legend.values()))
        panels = self._panels(lambda view: palette.take(view.take(self._images[param]).astype(int), 0, mode="clip"))
        return Figure(title, caption, panels, self._map_width, legend)

    def _scalar(self, param: str, style: _ScalarMap) -> Figure:
        values = self._images[param]
        planes = {view: view.take(values if values.ndim == 1 else values[:, 0]) * style.scale for view in self._views}
        shown = np.concatenate([plane[view.inside] for view, plane in planes.items()])
        top = style.top or max(round_ticks([0, _HEADROOM * np.percentile(shown, _TOP_PERCENTILE)]))
        panels = self._panels(lambda view: colours.ramp(planes[view] / top, style.stops))
        bar = ColourBar(style.stops, "0", f"{top:g}{style.units}")
        return Figure(style.title, style.caption, panels, self._map_width, colour_bar=bar)

    def _panels(self, paint: Callable[[View], np.ndarray]) -> list[Panel]:
        extent = max(view.extent.max() for view in self._map_views)
        planes = {view: paint(view) * view.inside[..., None] for view in self._map_views}
        return [Panel(Canvas(v, _MAP_SIDE, extent).fill(plane).finish(lossless=True)) for v, plane in planes.items()]


def _to_common_scale(planes: Mapping[View, np.ndarray]) -> dict[View, np.ndarray]:
    """Scale (height, width, n, 3) vectors, longest first, so that those of the strongest voxels have length one.

    A voxel's strength is the sum of its two longest, or a crossing would look fainter than the tracts that make it.
    """
    lengths = {view: np.linalg.norm(vectors, axis=-1, keepdims=True) for view, vectors in planes.items()}
    strengths = {view: each[:, :, :2].sum(axis=2, keepdims=True) for view, each in lengths.items()}
    present = np.concatenate([strength[strength > 0] for strength in strengths.values()])
    full = np.percentile(present, _FULL_LENGTH_PERCENTILE) if present.size else 1
    return {
        view: vectors / np.maximum(lengths[view][:, :, :1], 1e-12) * np.minimum(strengths[view] / full, 1)
        for view, vectors in planes.items()
    }
