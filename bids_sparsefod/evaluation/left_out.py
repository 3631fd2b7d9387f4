"""How much of a shell's measurements an FOD explains that was fitted without them. No reference method is needed.

Any true FOD gives the signal through one gain for each degree. Those gains are fitted here, with the coil's shading, so
neither the response, the FOD's scale nor the width of its lobes bears on the scores. Noise keeps them below 100,
equally for every method.
"""

import numpy as np

from bids_sparsefod.evaluation.metrics import Metric, Summary
from bids_sparsefod.model.harmonics import sh_basis, sh_degrees
from bids_sparsefod.preparation.calibration.shading import smooth_terms

LEFT_OUT_METRICS = {
    "shape": Metric("Variance of the left-out signal's tensor-like part that the FOD explains", "%", 1),
    "crossing": Metric("Variance of the rest, where crossings and fans show, that the FOD explains", "%", 2),
}
_FEWEST_DIRECTIONS = 10  # A tensor takes up six.
_FEWEST_VOXELS = 20
_LEAST_RANK = 1e-10  # of the largest singular value; a slab leaves some terms of the gain undetermined
_DEGREES = sh_degrees(6)


def score_left_out(
    harmonics: np.ndarray, s0: np.ndarray, signal: np.ndarray, directions: np.ndarray, positions: np.ndarray
) -> Summary:
    """Score (n, n_coefficients) FODs against one shell's (n, m) signal along (m, 3) unit vectors in the same frame.

    An FOD may be a share of the (n,) b=0 signal ``s0``, or follow the signal, with or without its shading over
    the (n, 3) world millimetres ``positions``. Too little data give None.
    """
    if len(directions) < _FEWEST_DIRECTIONS or len(signal) < _FEWEST_VOXELS:
        return dict.fromkeys(LEFT_OUT_METRICS)
    basis = sh_basis(directions, 6)
    frame = np.linalg.qr(basis[:, :6], mode="complete")[0]
    series = np.zeros((len(signal), len(_DEGREES)))
    series[:, : harmonics.shape[1]] = harmonics[:, : len(_DEGREES)]
    tensor = frame[:, 1:6]
    shading = _shading(series * (_DEGREES == 2) @ (basis.T @ tensor), signal @ tensor, positions)
    scores = {}
    for name, part, degrees in (("shape", frame[:, 1:6], (2,)), ("crossing", frame[:, 6:], (4, 6))):
        columns = [series * np.equal(_DEGREES, degree) @ (basis.T @ part) for degree in degrees]
        scales = 1, s0[:, None], shading[:, None]
        shares = [_explained(signal @ part, [column * scale for column in columns]) for scale in scales]
        scores[name] = LEFT_OUT_METRICS[name].mean(np.max(shares, keepdims=True))
    return scores


def _shading(predicted: np.ndarray, measured: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the (n,) smooth gain that takes (n, k) predicted values closest to the measured ones."""
    terms = smooth_terms(positions - positions.mean(axis=0))
    normal = terms.T * np.vecdot(predicted, predicted) @ terms
    return terms @ np.linalg.lstsq(normal, terms.T @ np.vecdot(predicted, measured), _LEAST_RANK)[0]


def _explained(target: np.ndarray, columns: list[np.ndarray]) -> float:
    """Each volume's mean over the voxels is taken out, so that its own gain counts for no method."""
    centred = np.array([(values - values.mean(axis=0)).ravel() for values in (target, *columns)])
    products = centred @ centred.T
    gains = np.linalg.lstsq(products[1:, 1:], products[1:, 0])[0]
    return float(gains @ products[1:, 0] / products[0, 0]) if products[0, 0] > 0 else np.nan
