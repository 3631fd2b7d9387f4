"""One named bundle of an atlas, thinned and turned so that its streamlines all run one way."""

from dataclasses import dataclass

import numpy as np

PROFILE_POINTS = 50
_MOST_STREAMLINES = 300  # More would hardly change a mean, as neighbours pass through the same voxels.
_SEGMENTS = 50  # to a streamline: about a voxel each, in a long bundle
_COURSES = ("left to right", "posterior to anterior", "inferior to superior")


@dataclass(frozen=True, eq=False)
class Bundle:
    """All that is measured along a bundle is laid out in the atlas's space, and so is the same for every scan.

    Attributes
    ----------
    lines : (n_streamlines, n_segments + 1, 3) float32 array
        Evenly spaced points, in mm.
    stations : (n_streamlines, n_segments) uint8 array
        The point of the profile, from zero, that each segment belongs to.
    course : str
        Which way the profile runs, such as "posterior to anterior".
    """

    name: str
    lines: np.ndarray
    stations: np.ndarray
    course: str


def make_bundle(name: str, points: np.ndarray, counts: np.ndarray) -> Bundle | None:
    """Return the bundle whose streamlines have ``counts`` of the (n, 3) ``points``, or None if it has no length."""
    starts = np.cumsum(counts) - counts
    starts, counts = starts[counts > 1], counts[counts > 1]
    # Drawn at random, as a file may hold its streamlines in a repeating order.
    chosen = np.sort(np.random.default_rng(0).permutation(len(starts))[:_MOST_STREAMLINES])
    lines = _resample(points, starts[chosen], counts[chosen])
    if not len(lines):
        return None
    lines = _run_one_way(lines).astype(np.float32)
    span = lines[:, -1].mean(axis=0) - lines[:, 0].mean(axis=0)
    axis = np.abs(span).argmax()
    lines = lines if span[axis] >= 0 else lines[:, ::-1]
    return Bundle(name, lines, _nearest_stations(lines), _COURSES[axis])


def segments(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 3) middles and (n, 3) steps of all segments of (n_streamlines, n_points, 3) lines."""
    return ((lines[:, 1:] + lines[:, :-1]) / 2).reshape(-1, 3), np.diff(lines, axis=1).reshape(-1, 3)


def _resample(points: np.ndarray, starts: np.ndarray, counts: np.ndarray, n_points: int = _SEGMENTS + 1) -> np.ndarray:
    """Space points evenly along each streamline, and leave out those of no length.

    All are interpolated as one long line, which takes less time than importing DIPY's ``set_number_of_points``.
    """
    if not len(starts):
        return np.empty((0, n_points, 3))
    firsts = np.cumsum(counts) - counts
    joined = points[np.repeat(starts - firsts, counts) + np.arange(counts.sum())].astype(float)
    travelled = np.r_[0, np.cumsum(np.linalg.norm(np.diff(joined, axis=0), axis=1))]
    begin, end = travelled[firsts], travelled[firsts + counts - 1]
    wanted = np.linspace(begin, end, n_points, axis=1)[end > begin]
    return np.stack([np.interp(wanted, travelled, coordinate) for coordinate in joined.T], axis=-1)


def _run_one_way(lines: np.ndarray) -> np.ndarray:
    """Reverse the streamlines that run against the others. Tracking gives them no direction."""
    centred = lines - lines.mean(axis=1, keepdims=True)
    # Reversing a line negates this, so its first principal component splits the two directions.
    odd = (centred - centred[:, ::-1]).reshape(len(lines), -1)
    main = np.linalg.eigh(odd.T @ odd)[1][:, -1]
    return np.where((odd @ main < 0)[:, None, None], lines[:, ::-1], lines)


def _nearest_stations(lines: np.ndarray) -> np.ndarray:
    """Give each segment the nearest point of the mean streamline, so that short streamlines count where they lie."""
    mean = lines.mean(axis=0)
    centres = _resample(mean, np.array([0]), np.array([len(mean)]), 2 * PROFILE_POINTS + 1)[:, 1::2].reshape(-1, 3)
    if not len(centres):
        return np.zeros((len(lines), _SEGMENTS), np.uint8)
    nearness = segments(lines)[0] @ centres.T.astype(np.float32)
    nearness -= np.square(centres).sum(axis=1, dtype=np.float32) / 2
    return nearness.argmax(axis=1).reshape(len(lines), -1).astype(np.uint8)
