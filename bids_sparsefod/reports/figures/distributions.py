"""One metric across a study: a box plot with a dot for each scan, which names it and links to its report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from bids_sparsefod.reports.draw.charts import INK, Chart, element, round_ticks
from bids_sparsefod.reports.draw.colours import SERIES
from bids_sparsefod.reports.quality.cohort import Row
from bids_sparsefod.reports.quality.metrics import Metric

_SIZE = (310, 120)
_OUTLIER = "#d92d20"
_MANY = 60  # dots, beyond which they are drawn small
_GOLDEN = (np.sqrt(5) - 1) / 2  # Its multiples spread the dots evenly, and the same way every time.


@dataclass(frozen=True)
class Distribution:
    """A plot, as SVG to be set into a page, with its metric and median."""

    metric: Metric
    median: float
    svg: Markup


def distribution(metric: Metric, rows: Sequence[Row], links: Mapping[str, str]) -> Distribution:
    """Plot a metric that some of ``rows`` have; ``links`` leads from subjects to the addresses of their reports."""
    rows = sorted((row for row in rows if metric.column in row.metrics), key=lambda row: row.metrics[metric.column])
    values = np.array([row.metrics[metric.column] for row in rows]) * metric.scale
    chart = Chart("", round_ticks(values), "", {0: "", 1: ""}, _SIZE)
    low, median, high = np.percentile(values, [25, 50, 75])
    heights = 0.15 + 0.7 * ((0.5 + _GOLDEN * np.arange(len(rows))) % 1)
    for row, (x, y) in zip(rows, chart.place(values, heights), strict=True):
        name = element("title", f"{row.record.stem}: {metric.show(row.metrics[metric.column])}")
        style = {"r": 4, "fill": _OUTLIER}
        if metric.column not in row.outliers:
            style = {"r": 2 if len(rows) > _MANY else 4, "fill": SERIES[0], "opacity": 0.5}
        dot, link = element("circle", name, cx=x, cy=y, **style), links.get(row.record.subject)
        chart.parts.append(element("a", dot, href=link) if link else dot)
    chart.line([median, median, low, low, high, high, median], [0.92, 0.08, 0.08, 0.92, 0.92, 0.08, 0.08], INK, width=1)
    return Distribution(metric, median / metric.scale, chart.svg())
