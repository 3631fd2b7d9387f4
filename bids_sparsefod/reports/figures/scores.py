"""Figures of the evaluation's tables."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_sparsefod.evaluation.metrics import PEAK_METRICS
from bids_sparsefod.io.files.tables import MISSING
from bids_sparsefod.reports.draw.charts import Chart, as_image, round_ticks
from bids_sparsefod.reports.draw.colours import SERIES
from bids_sparsefod.reports.draw.figure import Figure, Panel

_CURVES = {
    "crossing": "left-out crossings explained (%)",
    "shape": "left-out shape explained (%)",
    "success": "success (%)",
    "nearest": "nearest angle (°)",
    "nmse": "NMSE in directions left out",
}
_PEAK_COLUMNS = ("success", "exact", "matched", "nearest", "false_positives", "false_negatives")
_COLUMNS = ("directions", "crossing", "shape", "nmse", *_PEAK_COLUMNS)


def reference_figure(scores: Mapping[str, str]) -> Figure:
    """Tabulate the scores against reference peaks."""
    rows = [
        [name.replace("_", " "), f"{scores[name]} {metric.unit}".strip(), metric.description]
        for name, metric in PEAK_METRICS.items()
    ]
    caption = f"Means over the {scores['n_voxels']} voxels in which the reference has a fibre."
    return Figure("Scores against the reference", caption, table=[["metric", "value", "meaning"], *rows])


def undersampling_figure(rows: Sequence[Mapping[str, str]]) -> Figure:
    """Plot and tabulate the scores of refits on fewer directions."""
    counts = _column(rows, "directions")
    panels = []
    for name, title in _CURVES.items():
        values = _column(rows, name)
        if np.isfinite(values).any():
            chart = Chart("directions on each shell", round_ticks(counts), title, round_ticks([0, *values]))
            chart.line(counts, values, SERIES[0])
            chart.dots(counts, values, SERIES[0])
            panels.append(Panel(as_image(chart.svg())))
    table = [
        [name.replace("_", " ") for name in _COLUMNS],
        *([row.get(name, MISSING) for name in _COLUMNS] for row in rows),
    ]
    caption = (
        "Refits on fewer directions. Crossing, shape and NMSE compare each with measurements that it was not given; "
        "noise keeps them from being perfect. The rest compare it with the fit of the whole scan, which shares its "
        "noise and is not the truth. A protocol can be cut to where the crossing curve levels off."
    )
    return Figure("Undersampling", caption, panels, table=table)


def _column(rows: Sequence[Mapping[str, str]], name: str) -> np.ndarray:
    return np.array([np.nan if row.get(name, MISSING) == MISSING else float(row[name]) for row in rows])
