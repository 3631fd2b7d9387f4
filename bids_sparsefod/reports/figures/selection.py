"""Which figures one method's result gets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.model.kspace.samples import Sampling
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.damage.screening import OutlierMap
from bids_sparsefod.reports.draw.figure import Figure
from bids_sparsefod.reports.draw.views import choose_views
from bids_sparsefod.reports.figures import inputs as input_figures
from bids_sparsefod.reports.figures import scores as score_figures
from bids_sparsefod.reports.figures.anisotropy import Anisotropy
from bids_sparsefod.reports.figures.distortion import distortion_figure
from bids_sparsefod.reports.figures.motion import motion_figures
from bids_sparsefod.reports.figures.outliers import outlier_figure
from bids_sparsefod.reports.figures.pieces import Piece
from bids_sparsefod.reports.figures.recovered import recovered_figures
from bids_sparsefod.reports.figures.results import ResultFigures
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


@dataclass(frozen=True, eq=False)
class Evidence:
    """A result, and whatever else there is to judge it by.

    Attributes
    ----------
    b0 : (x, y, z) array, optional
        The unweighted image outside the mask too.
    scores, undersampling
        The rows of the tables of scores against a reference, and by number of directions.
    """

    maps: Maps
    b0: np.ndarray | None = None
    scan: MaskedScan | None = None
    calibration: Calibration | None = None
    recovered: MaskedScan | None = None
    sampling: Sampling | None = None
    outliers: OutlierMap | None = None
    aligned: CheckedScan | None = None
    scores: Sequence[Mapping[str, str]] = ()
    undersampling: Sequence[Mapping[str, str]] = ()

    def anatomy(self) -> np.ndarray:
        """Return the best (x, y, z) unweighted image that there is."""
        if self.b0 is not None:
            return self.b0
        if "s0" in self.maps.images:
            return unmask(self.maps.images["s0"], self.maps.mask)
        return self.maps.mask.astype(np.float32) if self.scan is None else unmask(self.scan.s0, self.scan.mask)


def draw_piece(evidence: Evidence, compute: Compute = SERIAL) -> Piece:
    """Draw every figure that the evidence allows. Only three slices of the large arrays are read."""
    maps, scan, anatomy = evidence.maps, evidence.scan, evidence.anatomy()
    views = choose_views(maps.mask, maps.affine)
    painter = ResultFigures(maps, views, input_figures.grey_planes(anatomy, views))
    anisotropy = None if scan is None else Anisotropy(scan, views)
    large: list[Callable[[], Figure]] = [painter.overview]
    if anisotropy is not None:
        view, window, crossing_row = anisotropy.crossing()
        large = [partial(painter.overview, (view, window)), partial(painter.close_up, view, window)]
    draw_inputs = partial(_inputs, evidence, anatomy, anisotropy)
    drawings: list[Callable[[], Any]] = [draw_inputs, *large, *painter.map_drawings()]
    inputs, *results = compute.run_all(drawings)
    if scan is not None and anisotropy is not None and evidence.recovered is not None:
        voxels = {"one fibre": int(anisotropy.single_fibres[0][0]), "crossing": crossing_row}
        results += recovered_figures(scan, evidence.recovered, view, voxels)
    results += [score_figures.reference_figure(row) for row in evidence.scores]
    if evidence.undersampling:
        results.append(score_figures.undersampling_figure(evidence.undersampling))
    return Piece(results, inputs, sample=len(large) - 1)


def _inputs(evidence: Evidence, anatomy: np.ndarray, anisotropy: Anisotropy | None) -> list[Figure]:
    """Draw what the method was given."""
    scan, figures = evidence.scan, []
    if scan is not None and anisotropy is not None:
        figures += input_figures.scheme_figures(scan.acquisition)
        if evidence.calibration is not None:
            figures.append(input_figures.response_figure(scan, evidence.calibration, *anisotropy.single_fibres))
    if evidence.outliers is not None:
        figures.append(outlier_figure(evidence.outliers))
    if evidence.aligned is not None and evidence.aligned.motion is not None:
        figures += motion_figures(evidence.aligned.motion, evidence.aligned.volumes)
    if (aligned := evidence.aligned) and aligned.field and aligned.fieldmap and aligned.field.comparisons:
        is_pair = aligned.fieldmap.kind == "epi" and len(aligned.fieldmap.images) == 1
        figures.append(distortion_figure(aligned.field, is_pair))
    if evidence.sampling is not None:
        figures += input_figures.scheme_figures(evidence.sampling.acquisition)
        figures.append(input_figures.sampling_figure(evidence.sampling))
    return [*figures, input_figures.mask_figure(anatomy, evidence.maps.mask, evidence.maps.affine)]
