"""The figure of what undoing susceptibility distortion changes."""

import numpy as np

from bids_sparsefod.preparation.geometry.field.estimates import Comparison, Field
from bids_sparsefod.reports.draw import colours
from bids_sparsefod.reports.draw.canvas import Canvas
from bids_sparsefod.reports.draw.figure import ColourBar, Figure, Panel
from bids_sparsefod.reports.draw.views import whole_plane

_SIDE = 300  # pixels
_WHITE = 1.6  # typical signals
_PAIR = ("#ff8000", "#007fff")  # They add up to white, and colour-blind readers can tell them apart.
_SHIFTS = ("#56b4e9", "#0072b2", "#000000", "#d55e00", "#f0e442")
_TISSUE = 0.2  # typical signals; elsewhere the field is only a continuation


def distortion_figure(field: Field, is_pair: bool) -> Figure:
    """Lay the first b=0 over the image that it was held against, before and after, beside the shift."""
    extent = max(np.max(each.spacing * each.shift.shape) for each in field.comparisons)
    shifts = [each.shift * (each.images[1, 0] > _TISSUE) for each in field.comparisons]
    largest = max(np.ceil(max(np.abs(shift).max() for shift in shifts)), 1)

    def panel(comparison: Comparison, picture: np.ndarray, label: str) -> Panel:
        picture = picture.swapaxes(0, 1)[::-1]
        view = whole_plane(comparison.through, picture.shape[:2], comparison.spacing)
        return Panel(Canvas(view, _SIDE, extent).fill(picture, smooth=True).finish(), f"{view.title}, {label}")

    panels = []
    for each, shift in zip(field.comparisons, shifts, strict=True):
        for images, label in zip(each.images, ("before", "after"), strict=True):
            panels.append(panel(each, np.moveaxis(images / _WHITE, 0, -1).clip(0, 1) @ colours.rgb(_PAIR), label))
        panels.append(panel(each, colours.ramp((shift / largest + 1) / 2, _SHIFTS), "shift"))
    other, look = (
        ("reversed b=0", "They add up to grey where they agree, so coloured edges should fade.")
        if is_pair
        else ("field map's image", "Their contrasts may differ, but the brain's outline and ventricles should meet.")
    )
    caption = (
        f"The first b=0 over the {other}, where the distortion is greatest. {look} "
        f"Their agreement rose from {field.before:.2f} to {field.after:.2f}."
    )
    return Figure(
        "Before and after distortion correction",
        caption,
        panels,
        legend=dict(zip(("first b=0", other), _PAIR, strict=True)),
        colour_bar=ColourBar(_SHIFTS, f"-{largest:.0f} mm", f"{largest:.0f} mm"),
        columns=3,
    )
