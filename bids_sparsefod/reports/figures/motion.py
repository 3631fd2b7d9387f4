"""Figures of head motion and eddy currents, and of what aligning the scan changes."""

import numpy as np

from bids_sparsefod.preparation.geometry.estimates import Motion, Preview
from bids_sparsefod.reports.draw import charts, colours
from bids_sparsefod.reports.draw.canvas import Canvas
from bids_sparsefod.reports.draw.charts import Chart, as_image, round_ticks
from bids_sparsefod.reports.draw.figure import Figure, Panel
from bids_sparsefod.reports.draw.views import whole_plane

_SIDE = 300  # pixels
_WHITE_PERCENTILE = 99.5
_OUTCOMES = {
    "corrected": "The scan was fitted after alignment.",
    "kept": "It was not corrected, because of --keep-motion.",
    "negligible": "This is too little to change the fibres, so it was not corrected.",
}


def motion_figures(motion: Motion, numbers: np.ndarray) -> list[Figure]:
    """Plot the motion against the volumes' ``numbers`` in the file, and show the scan before and after alignment."""
    if motion.outcome == "unsettled":
        return []
    parameters, ticks = motion.parameters, round_ticks([0, numbers.max()])
    axes = dict(zip(("x (right)", "y (front)", "z (up)"), colours.SERIES, strict=False))
    others = {"framewise displacement": charts.INK, "eddy currents": colours.SERIES[4]}
    plots = [
        ("translation (mm)", parameters[:, :3].T, axes),
        ("rotation (°)", np.degrees(parameters[:, 3:]).T, axes),
        ("displacement (mm)", np.stack([motion.framewise_displacement, motion.distortions]), others),
    ]
    panels = []
    for title, curves, legend in plots:
        chart = Chart("volume", ticks, title, round_ticks(np.r_[0, 1, curves.ravel()]))  # A still head looks still.
        for curve, colour in zip(curves, legend.values(), strict=True):
            chart.line(numbers, curve, colour)
        panels.append(Panel(as_image(chart.svg())))
    caption = f"The head's position since the first b=0, in scanner axes. {_OUTCOMES[motion.outcome]}"
    figures = [Figure("Head motion", caption, panels, legend=axes | others)]
    return figures if motion.outcome == "negligible" else [*figures, _before_and_after(motion)]


def _before_and_after(motion: Motion) -> Figure:
    white = np.percentile(np.concatenate([each.spread[0].ravel() for each in motion.previews]), _WHITE_PERCENTILE) or 1
    extent = max(np.max(each.spacing * each.spread.shape[1:]) for each in motion.previews)

    def panel(preview: Preview, stage: int) -> Panel:
        plane = preview.spread[stage].T[::-1]
        view = whole_plane(preview.through, plane.shape, preview.spacing)
        canvas = Canvas(view, _SIDE, extent).fill(colours.ramp(plane / white, colours.GREYS), smooth=True)
        return Panel(canvas.finish(), f"{view.title}, {('before', 'after')[stage]}")

    caption = (
        "How much the weighted volumes differ from each other. White matter should be bright. A bright rim round the "
        f"brain or the ventricles is misalignment, and should fade afterwards. {_OUTCOMES[motion.outcome]}"
    )
    return Figure("Before and after alignment", caption, [panel(p, stage) for p in motion.previews for stage in (0, 1)])
