"""The shapes of a phantom's bundles, and the scenes that they are arranged in.

A scene has its own axes: the origin is the grid's centre, z is the grid's shortest side, and the unit of length is
half the shorter of the other two sides.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_THIN_RADIUS = 1 / np.sqrt(np.pi)  # in voxels: the cross-section has the area of one
_THIN_BUNDLES = 4
_TILTS = (10.0, 25.0)  # degrees out of the plane, so that a mirrored z shows in a score
_CENTRE = np.zeros(3)


@dataclass(frozen=True, eq=False)
class Tube:
    """A straight or circular bundle of elliptical cross-section.

    It passes through ``origin``. The rows of ``pose`` are its direction there, the side to which it bends, and up.
    """

    origin: np.ndarray
    pose: np.ndarray
    half_width: float
    half_height: float
    curvature: float = 0.0
    thin: bool = False

    def depth(self, points: np.ndarray) -> np.ndarray:
        """Return how far (n, 3) points are inside, negative outside, and never more in size than the true distance."""
        along, side, up = self.pose @ (points - self.origin).T
        # The distance from a circle, in a form that holds at zero curvature too.
        bend = np.hypot(self.curvature * along, 1 - self.curvature * side)
        across = (self.curvature * (along**2 + side**2) - 2 * side) / (1 + bend)
        return (1 - np.hypot(across / self.half_width, up / self.half_height)) * min(self.half_width, self.half_height)

    def tangent(self, points: np.ndarray) -> np.ndarray:
        """Return (n, 3) vectors, of any length, along the fibres at (n, 3) points."""
        along, side, _ = self.pose @ (points - self.origin).T
        return np.column_stack([1 - self.curvature * side, self.curvature * along]) @ self.pose[:2]


@dataclass(frozen=True, eq=False)
class Fan:
    """A wedge of fibres that spread from ``apex`` round the first row of ``pose``, in the plane of the first two."""

    apex: np.ndarray
    pose: np.ndarray
    half_angle: float
    half_height: float
    thin: bool = False

    def depth(self, points: np.ndarray) -> np.ndarray:
        along, side, up = self.pose @ (points - self.apex).T
        from_edge = along * np.sin(self.half_angle) - np.abs(side) * np.cos(self.half_angle)
        return np.minimum(from_edge, self.half_height - np.abs(up))

    def tangent(self, points: np.ndarray) -> np.ndarray:
        return (points - self.apex) @ self.pose[:2].T @ self.pose[:2]


Shape = Tube | Fan


def _turn(axis: int, degrees: float) -> np.ndarray:
    """Return the matrix that turns a pose about its own ``axis`` when multiplied from the left."""
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = np.cos(np.radians(degrees))
    matrix[first, second] = np.sin(np.radians(degrees))
    matrix[second, first] = -matrix[first, second]
    return matrix


@dataclass(frozen=True)
class Scene:
    """Draws random arrangements of bundles.

    ``half_height`` and ``voxel`` are the grid's half thickness and its voxel size, in the scene's unit.
    """

    rng: np.random.Generator
    half_height: float
    voxel: float
    crossing_angle: float | None = None

    def curved(self) -> list[Shape]:
        pose = self._pose()
        origin, radius = self._near_centre() - 0.4 * pose[1], self.rng.uniform(0.65, 0.9)
        return [Tube(origin, pose, half_width=0.3, half_height=0.8, curvature=1 / radius)]

    def crossing(self, half_width: float = 0.45, place: np.ndarray = _CENTRE) -> list[Shape]:
        pose, origin = self._pose(), place + self._near_centre()
        angle = self.rng.uniform(45, 90) if self.crossing_angle is None else self.crossing_angle
        return [Tube(origin, turned, half_width, half_height=0.8) for turned in (pose, _turn(2, angle) @ pose)]

    def kissing(self, half_width: float = 0.3, place: np.ndarray = _CENTRE) -> list[Shape]:
        pose, origin = self._pose(), place + self._near_centre()
        return [
            Tube(origin + 0.2 * half_width * side[1], side, half_width, 0.6, 1 / self.rng.uniform(0.7, 1.1))
            for side in (pose, _turn(2, 180) @ pose)
        ]

    def fanning(self) -> list[Shape]:
        heading = self.rng.uniform(0, 360)
        return [self._fan(-1.3 * _turn(2, heading)[0], heading)]

    def thin(self) -> list[Shape]:
        return [Tube(self._near_centre(), self._pose(), half_width=0.3, half_height=0.8), *self._threads()]

    def mixed(self) -> list[Shape]:
        """Put each arrangement in a corner of its own: they reach into each other, but seldom more than three deep."""
        corners = 0.55 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0]]) @ _turn(2, self.rng.uniform(0, 360))
        steep = _turn(1, self.rng.uniform(45, 65)) @ self._pose()
        return [
            *self.crossing(0.22, corners[0]),
            *self.kissing(0.14, corners[2]),
            self._fan(corners[1] / 2, np.degrees(np.arctan2(corners[1, 1], corners[1, 0]))),
            Tube(corners[0] / 2 - corners[1] / 2, steep, half_width=0.22, half_height=0.22),
            *self._threads(),
        ]

    def ventricle(self, bundles: list[Shape]) -> Tube:
        """Return a column of free water, in the place where it displaces the least of ``bundles``."""
        azimuth = self.rng.uniform(0, 2 * np.pi, 12)
        places = 0.7 * np.column_stack([np.cos(azimuth), np.sin(azimuth), np.zeros_like(azimuth)])
        emptiest = np.max([bundle.depth(places) for bundle in bundles], axis=0).argmin()
        return Tube(places[emptiest], _turn(1, 90), half_width=0.22, half_height=0.28)

    def _fan(self, apex: np.ndarray, heading: float) -> Fan:
        pose = self._tilt() @ _turn(2, heading)
        return Fan(apex + self._near_centre(), pose, np.radians(self.rng.uniform(22, 32)), half_height=0.6)

    def _threads(self) -> list[Shape]:
        """Return gently curved bundles one voxel thin, tilted so little that they stay inside a flat grid."""
        radius, tilt = _THIN_RADIUS * self.voxel, min(30, np.degrees(np.arctan(self.half_height / 2)))
        return [
            Tube(self._near_centre(0.6), self._pose((0, tilt)), radius, radius, self.rng.uniform(0, 0.7), thin=True)
            for _ in range(_THIN_BUNDLES)
        ]

    def _pose(self, tilts: tuple[float, float] = _TILTS) -> np.ndarray:
        return self._tilt(tilts) @ _turn(2, self.rng.uniform(0, 360))

    def _tilt(self, tilts: tuple[float, float] = _TILTS) -> np.ndarray:
        pitch, roll = self.rng.uniform(*tilts, 2) * self.rng.choice([-1, 1], 2)
        return _turn(0, roll) @ _turn(1, pitch)

    def _near_centre(self, reach: float = 0.1) -> np.ndarray:
        return self.rng.uniform(-reach, reach, 3) * [1, 1, self.half_height]


GEOMETRIES: dict[str, Callable[[Scene], list[Shape]]] = {
    draw.__name__: draw
    for draw in (Scene.mixed, Scene.crossing, Scene.curved, Scene.kissing, Scene.fanning, Scene.thin)
}
