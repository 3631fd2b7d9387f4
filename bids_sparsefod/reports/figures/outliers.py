"""The figure of slices against volumes, in which damage shows as spots and stripes."""

import numpy as np

from bids_sparsefod.preparation.damage import screening
from bids_sparsefod.reports.draw import colours
from bids_sparsefod.reports.draw.charts import Chart, as_image, round_ticks
from bids_sparsefod.reports.draw.figure import ColourBar, Figure, Panel

_SHADES = ("#111111", "#bdbdbd", "#ffffff")
_UNJUDGED = "#e6eef7"
_MARKS = {
    screening.SPOILT_VOLUME: ("outlying volume", colours.SERIES[1]),
    screening.DAMAGED_SLICE: ("outlying slice", colours.SERIES[4]),
    screening.ZERO_FILLED: ("zeros", colours.SERIES[0]),
    screening.GAIN_CHANGE: ("change of gain", colours.SERIES[2]),
}
_RANGE = np.log(2)
_CELL = 4  # pixels across a volume, of which the outer ones carry its mark


def outlier_figure(outliers: screening.OutlierMap) -> Figure:
    """Shade each slice of each volume by its signal over its prediction, and edge the outliers with a colour."""
    shades = colours.ramp(0.5 + np.nan_to_num(outliers.excess) / (2 * _RANGE), _SHADES)
    shades[np.isnan(outliers.excess)] = colours.rgb([_UNJUDGED])
    cells = np.repeat(shades[:, :, None], _CELL, axis=2)
    legend = {}
    for mark, (name, colour) in _MARKS.items():
        if (marked := outliers.marks == mark).any():
            cells[marked, 0] = cells[marked, -1] = colours.rgb([colour])
            legend[name] = colour
    n_slices, n_volumes = outliers.marks.shape
    chart = Chart("volume", _index_ticks(n_volumes), f"slice (axis {'ijk'[outliers.axis]})", _index_ticks(n_slices))
    chart.picture(cells.reshape(n_slices, -1, 3)[::-1])
    found = "Outliers are edged in colour." if legend else "No outlier was found."
    caption = (
        "Each slice's mean signal over what the other volumes predict, before any repair. It should be an even grey. "
        f"Pale blue was too small to judge, or unused. {found}"
    )
    bar = ColourBar(_SHADES, "half", "double")
    return Figure("Slices against volumes", caption, [Panel(as_image(chart.svg()))], "third", legend, bar)


def _index_ticks(count: int) -> dict[float, str]:
    """Label the centres of some cells, on an axis that runs from the first cell's edge to the last one's."""
    labelled = {index: text for index, text in round_ticks([0, count]).items() if index < count and index.is_integer()}
    return {-0.5: "", **labelled, count - 0.5: ""}
