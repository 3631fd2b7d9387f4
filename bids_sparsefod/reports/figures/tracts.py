"""An atlas's bundles on one scan's brain, and their numbers."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import ImageDraw

from bids_sparsefod.io.derivatives.records import Record
from bids_sparsefod.io.files.tables import MISSING
from bids_sparsefod.io.tracts.results import FAULTS, read_keys
from bids_sparsefod.reports.draw import colours
from bids_sparsefod.reports.draw.canvas import Canvas
from bids_sparsefod.reports.draw.figure import Figure, Panel
from bids_sparsefod.reports.draw.views import View, choose_views
from bids_sparsefod.reports.figures.pieces import Piece, piece_path, read_piece, write_piece

if TYPE_CHECKING:  # Putting a page together needs no numba.
    from bids_sparsefod.io.tracts.images import FODImages
    from bids_sparsefod.tracts.bundle import Bundle
    from bids_sparsefod.tracts.measures import Tract, Tracts

_SIDE = 640  # pixels
_STREAMLINES_CUT, _STREAMLINES_WHOLE = 3000, 500  # of all bundles together
_POINT_STRIDE = 2  # Each segment is a call to Pillow.
_WHITE_PERCENTILE, _BRAIN_BRIGHTNESS = 98, 0.7
_UNMEASURED = "#ffffff"
_PIECE = "{method}_desc-tracts"  # stands for the method in the name of the stored figures
_FORMATS = {"density": ("Density", 1, ".3f"), "fa": ("FA", 1, ".3f"), "md": ("MD (µm²/ms)", 1e3, ".3f")}


def draw_tracts(found: "Tracts", bundles: Sequence["Bundle"], images: "FODImages") -> list[Figure]:
    """Return the bundles over three slices of the FOD's size, and their table."""
    views = choose_views(images.mask, images.grid.affine)
    size = images.harmonics[:, 0] / max(np.percentile(images.harmonics[:, 0], _WHITE_PERCENTILE), 1e-12)
    extent = max(view.extent.max() for view in views)
    panels = []
    for total, cut in ((_STREAMLINES_CUT, True), (_STREAMLINES_WHOLE, False)):
        lines, fills = _coloured_lines(found, bundles, total)
        for view in views:
            brain = colours.ramp(_BRAIN_BRIGHTNESS * np.minimum(view.take(size), 1), colours.GREYS)
            canvas = Canvas(view, _SIDE, extent).fill(brain, smooth=True)
            _draw_segments(canvas, _in_slice(lines, view, images.grid.affine), fills, cut)
            panels.append(Panel(canvas.finish(), view.title if cut else "whole bundles"))
    caption = (
        "Above, the atlas's streamlines where they pass through a slice of the FOD's size. They should lie on bright "
        "white matter, and keep out of the ventricles. Below, the whole bundles. Those not measured are white."
    )
    return [
        Figure("Named tracts", caption, panels, legend=colours.DIRECTIONS, columns=len(views)),
        _table(found.tracts),
    ]


def write_tract_figures(figures: list[Figure], keys: dict[str, Any], output_dir: Path, name: str) -> Path:
    """Keep the figures beside the others of the result whose files start with ``name``, "<scan>_model-<method>"."""
    stem, _, method = name.rpartition("_model-")
    path = piece_path(output_dir, stem, _PIECE.format(method=method))
    write_piece(Piece(figures, ()), keys["Placement"], path)
    return path


def read_tract_figures(output_dir: Path, record: Record) -> Sequence[Figure]:
    """Return a result's figures of tracts: none if it has no atlas, or if they show an earlier result."""
    placement = read_keys(output_dir, record).get("Placement", {})
    piece = read_piece(output_dir, replace(record, method=_PIECE.format(method=record.method), sidecar=placement))
    return piece.results if piece else ()


def _coloured_lines(found: "Tracts", bundles: Sequence["Bundle"], total: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about ``total`` world streamlines, as many of each bundle, and (n, n_segments, 3) 8-bit colours."""
    each = -(-total // len(bundles))
    chosen = [bundle.lines[:: -(-len(bundle.lines) // each)] for bundle in bundles]
    lines = found.placement.warp.move(np.concatenate(chosen)[:, ::_POINT_STRIDE])
    fills = colours.direction_colours(np.diff(lines, axis=1))
    unmeasured = np.repeat([tract.fault is not None for tract in found.tracts], list(map(len, chosen)))
    fills[unmeasured] = colours.rgb([_UNMEASURED])
    return lines, np.rint(255 * fills).astype(int)


def _in_slice(points: np.ndarray, view: View, affine: np.ndarray) -> np.ndarray:
    """Return (..., 3) world points as a view's columns, rows and depth towards the viewer, all in its voxels."""
    scale = np.array([view.spacing[0], -view.spacing[1], view.spacing.mean()])
    rows, columns = np.nonzero(view.inside)
    centres = view.voxels[rows, columns] @ affine[:3, :3].T + affine[:3, 3]
    offset = np.mean(np.column_stack([columns + 0.5, rows + 0.5, 0 * rows]) - view.project(centres) / scale, axis=0)
    return view.project(points) / scale + offset


def _draw_segments(canvas: Canvas, lines: np.ndarray, fills: np.ndarray, cut: bool) -> None:
    """Draw the segments that touch the slice if ``cut``, and else all of them, the nearest on top."""
    depths = np.stack([lines[:, :-1, 2], lines[:, 1:, 2]])
    shown = (depths.min(axis=0) < 0.5) & (depths.max(axis=0) > -0.5) if cut else np.ones(fills.shape[:2], bool)
    pixels = canvas.locate(lines[..., 1], lines[..., 0])
    order = np.argsort(depths[0][shown])
    ends = np.concatenate([pixels[:, :-1], pixels[:, 1:]], axis=-1)[shown][order]
    draw = ImageDraw.Draw(canvas.image)
    for line, fill in zip(ends.tolist(), fills[shown][order].tolist(), strict=True):
        draw.line(line, tuple(fill))


def _table(tracts: Sequence["Tract"]) -> Figure:
    def show(value: float, style: str) -> str:
        return format(value, style) if np.isfinite(value) else MISSING

    formats = {name: each for name, each in _FORMATS.items() if name in tracts[0].values}
    rows = [["Tract", *(label for label, _, _ in formats.values()), "Coverage", "Agreement", "Not measured"]]
    for tract in tracts:
        means = (show(scale * tract.values[name][0], style) for name, (_, scale, style) in formats.items())
        shares = (show(each[0], ".0%") for each in (tract.coverage, tract.agreement))
        rows.append([tract.name, *means, *shares, FAULTS[tract.fault] if tract.fault else ""])
    caption = f"{sum(not tract.fault for tract in tracts)} of {len(tracts)} bundles were measured."
    return Figure("Measures of the tracts", caption, table=rows)
