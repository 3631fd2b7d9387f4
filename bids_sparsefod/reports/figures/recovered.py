"""Figures of a recovered scan beside the measured one."""

from collections.abc import Mapping

import numpy as np

from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.reports.draw import colours
from bids_sparsefod.reports.draw.canvas import Canvas
from bids_sparsefod.reports.draw.charts import Disc, as_image
from bids_sparsefod.reports.draw.figure import ColourBar, Figure, Panel
from bids_sparsefod.reports.draw.views import View
from bids_sparsefod.reports.figures.inputs import attenuation

_SIDE = 400
_WHITE_PERCENTILE = 99.5


def recovered_figures(scan: MaskedScan, recovered: MaskedScan, view: View, voxels: Mapping[str, int]) -> list[Figure]:
    """Compare the two scans' highest shell: as images, and on the sphere in some named rows of the mask."""
    return [_images(scan, recovered, view), _spheres(scan, recovered, voxels)]


def _images(scan: MaskedScan, recovered: MaskedScan, view: View) -> Figure:
    measured, made = scan.acquisition.shells[-1], recovered.acquisition.shells[-1]
    cosines = np.abs(scan.acquisition.directions[measured] @ recovered.acquisition.directions[made].T)
    angles = np.degrees(np.arccos(np.minimum(cosines, 1)))
    first, nearest = np.unravel_index(angles.argmin(), angles.shape)
    farthest = angles.min(axis=0).argmax()
    planes = {
        "measured": view.take(scan.signal[:, measured[first]]),
        f"recovered, {angles.min():.0f}° from it": view.take(recovered.signal[:, made[nearest]]),
        f"recovered, {angles[:, farthest].min():.0f}° from any": view.take(recovered.signal[:, made[farthest]]),
    }
    white = np.percentile(planes["measured"][view.inside], _WHITE_PERCENTILE) or 1
    panels = [
        Panel(Canvas(view, _SIDE).fill(colours.ramp(plane / white, colours.GREYS)).finish(), label)
        for label, plane in planes.items()
    ]
    caption = (
        f"At b={scan.acquisition.shell_bvals[-1]:.0f}. The first two should match but for noise. The third is the "
        "direction farthest from every measured one, and should look as plausible."
    )
    return Figure("Recovered images", caption, panels, "half")


def _spheres(scan: MaskedScan, recovered: MaskedScan, voxels: Mapping[str, int]) -> Figure:
    rows = np.array(list(voxels.values()))
    measured, made = scan.acquisition.shells[-1], recovered.acquisition.shells[-1]
    known, estimated = attenuation(scan, rows)[:, measured], attenuation(recovered, rows)[:, made]
    top = float(max(known.max(), estimated.max(), 1e-6))
    panels = []
    for index, name in enumerate(voxels):
        disc = Disc()
        disc.shade(recovered.acquisition.directions[made], colours.ramp(estimated[index] / top, colours.HEAT))
        for direction, value in zip(scan.acquisition.directions[measured], known[index], strict=True):
            disc.dots(direction[None], colours.css(colours.ramp(value / top, colours.HEAT)), radius=7)
        panels.append(Panel(as_image(disc.svg()), name))
    caption = "S / S0 by gradient direction in two voxels. Measured dots should blend into the recovered background."
    return Figure("Recovered signals", caption, panels, "half", colour_bar=ColourBar(colours.HEAT, "0", f"{top:.2f}"))
