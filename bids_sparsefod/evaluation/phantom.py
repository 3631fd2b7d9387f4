"""Seeded phantoms: bundles, grey matter and free water on a grid, with the truth that estimates are scored against."""

from dataclasses import dataclass
from enum import IntEnum
from itertools import combinations, product

import numpy as np

from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.geometry import GEOMETRIES, Scene, Shape
from bids_sparsefod.model.fibres.response import Response

WHITE_S0 = 1000.0
SMALLEST_FIBRE = 0.15  # share of the b=0 signal below which a fibre is left out of the truth
MERGE_DEGREES = 25.0  # bundles closer than this are one fibre in the truth
THIN_SHARE = 0.3  # share of the b=0 signal from which a voxel belongs to a thin bundle

_GREY_AND_FREE_S0 = (1200.0, 1800.0)
_DENSITY_RANGE = (0.75, 1.25)  # makes crossings unequal, from 50:50 to 38:62
_LARGEST_VARIATION = 0.3
_LARGEST_DISPERSION = 45.0
_SUBVOXELS = np.array(list(product((np.arange(4) + 0.5) / 4 - 0.5, repeat=3)))
_CHUNK = 4096


class Label(IntEnum):
    """What a voxel inside the mask holds."""

    FIBRE = 1  # at least one true fibre, and not THIN
    THIN = 2  # a one-voxel-thin bundle, alone or with others
    GREY = 3  # nothing but grey matter
    FREE = 4  # nothing but free water
    OTHER = 5  # a mixture with no true fibre


@dataclass(frozen=True, eq=False)
class Bundle:
    """One bundle: its (m,) ``rows`` among the mask's voxels, with its fractions and (m, 3) unit world axes there.

    Diffusivities are in mm^2/s and the dispersion is in degrees.
    """

    rows: np.ndarray
    fractions: np.ndarray
    axes: np.ndarray
    axial: float
    radial: float
    dispersion: float
    thin: bool


@dataclass(frozen=True, eq=False)
class Phantom:
    """Tissue on a grid. Arrays have a row for each voxel of ``np.nonzero(mask)``; fractions are shares of ``s0``.

    Attributes
    ----------
    mask : (x, y, z) bool array
    affine : (4, 4) array
    s0 : (n,) array
    fractions : (n, 3) array
        Fibre, grey matter and free water, summing to one.
    peaks : (n, k, 3) array
        The true fibres in world axes, longest first, each as long as its fraction; zeros where absent.
    labels : (n,) uint8 array of :class:`Label`
    thin : (n, 3) array
        The thin bundle's unit axis in THIN voxels, else zeros.
    response : Response
        The diffusivities round which the bundles' own vary, and those of the isotropic tissues.
    """

    mask: np.ndarray
    affine: np.ndarray
    s0: np.ndarray
    fractions: np.ndarray
    peaks: np.ndarray
    labels: np.ndarray
    thin: np.ndarray
    response: Response
    bundles: tuple[Bundle, ...]


def make_phantom(
    geometry: str = "mixed",
    shape: tuple[int, int, int] = (32, 32, 8),
    *,
    seed: int = 0,
    affine: np.ndarray | None = None,
    head: float | None = None,
    crossing_angle: float | None = None,
    axial: float = 1.7e-3,
    radial: float = 0.3e-3,
    dispersion: float = 10.0,
    variation: float = 0.1,
    contrast: bool = True,
) -> Phantom:
    """Arrange bundles in grey matter, beside a column of free water.

    Parameters
    ----------
    geometry : mixed, crossing, curved, kissing, fanning or thin
    seed
        Chooses the bundles' places, angles, densities and kernels.
    affine : (4, 4) array, optional
        By default 2 mm voxels along the world's axes.
    head : float, optional
        The mask is an ellipsoid that spans this share of each side, with air round it. By default it is the whole grid.
    crossing_angle : float, optional
        Degrees between the straight bundles of ``crossing`` and ``mixed``. By default the seed picks 45 to 90.
    axial, radial : float
        Diffusivities in mm^2/s.
    dispersion : float
        Degrees: a bundle's fibres follow a Watson distribution of concentration ``1 / sin(dispersion)**2``.
    variation : float
        A bundle's axial diffusivity differs by up to this share, its radial one and its dispersion by up to twice that.
    contrast : bool
        Whether grey matter and free water are brighter than white matter at b=0.
    """
    affine = np.diag([2.0, 2.0, 2.0, 1.0]) if affine is None else np.asarray(affine, float)
    _check_grid(shape, affine, head)
    _check_tissue(geometry, crossing_angle, dispersion, variation)
    response = Response.of_fibre(axial, radial)
    rng = np.random.default_rng(seed)
    mask = _head_mask(shape, head)
    to_world, to_scene, half_height = _scene_axes(np.multiply(shape, head or 1), affine)
    centres = (np.argwhere(mask) - (np.array(shape) - 1) / 2) @ to_scene.T

    scene = Scene(rng, half_height, np.cbrt(abs(np.linalg.det(to_scene))), crossing_angle)
    shapes = GEOMETRIES[geometry](scene)
    densities = rng.uniform(*_DENSITY_RANGE, len(shapes))
    signal = _volume_shares([*shapes, scene.ventricle(shapes)], densities, centres, _SUBVOXELS @ to_scene.T)
    signal *= [WHITE_S0] * len(shapes) + list(_GREY_AND_FREE_S0 if contrast else (WHITE_S0, WHITE_S0))
    s0 = signal.sum(axis=1)
    shares = signal / s0[:, None]

    bundles = []
    for index, outline in enumerate(shapes):
        rows = np.flatnonzero(shares[:, index])
        axes = _unit(outline.tangent(centres[rows]) @ to_world.T)
        kernel = [axial, radial, dispersion] * (1 + variation * rng.uniform(-1, 1, 3) * [1, 2, 2])
        bundles.append(Bundle(rows, shares[rows, index], axes, kernel[0], kernel[1], kernel[2], outline.thin))
    fractions = np.column_stack([shares[:, :-2].sum(axis=1), shares[:, -2:]])
    peaks, thin = _true_peaks(bundles, len(s0)), _thin_axes(bundles, len(s0))
    return Phantom(mask, affine, s0, fractions, peaks, _label(fractions, peaks, thin), thin, response, tuple(bundles))


def _check_grid(shape: tuple[int, int, int], affine: np.ndarray, head: float | None) -> None:
    if len(shape) != 3 or min(shape) < 1:
        raise UsageError(f"The shape {tuple(shape)} is not that of a grid. Give three positive sizes, such as 32 32 8.")
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or np.linalg.det(affine[:3, :3]) == 0:
        raise UsageError("The affine is not an invertible 4x4 matrix. Give voxels a size along every axis.")
    if head is not None and not (0 < head <= 1 and _head_mask(shape, head).any()):
        raise UsageError(f"A head of {head:g} holds no voxel or does not fit the grid. Give a share of up to 1.")


def _check_tissue(geometry: str, crossing_angle: float | None, dispersion: float, variation: float) -> None:
    if geometry not in GEOMETRIES:
        raise UsageError(f"There is no geometry {geometry!r}. Choose from {', '.join(GEOMETRIES)}.")
    for name, value, largest in (
        ("crossing angle", crossing_angle or 0, 90),
        ("dispersion", dispersion, _LARGEST_DISPERSION),
        ("variation", variation, _LARGEST_VARIATION),
    ):
        if not 0 <= value <= largest:
            raise UsageError(f"The {name} is {value:g}. Give a value from 0 to {largest:g}.")


def _head_mask(shape: tuple[int, int, int], head: float | None) -> np.ndarray:
    if head is None:
        return np.ones(shape, bool)
    x, y, z = np.ix_(*[(2 * np.arange(size) + 1) / size - 1 for size in shape])
    return x**2 + y**2 + z**2 <= head**2


def _scene_axes(size: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the matrices from the scene's axes to the world's and from voxel steps to the scene, and its half height.

    The first is orthogonal, so angles in the scene are angles in the world whatever the voxels' shape.
    """
    linear = affine[:3, :3]
    half_sides = size * np.linalg.norm(linear, axis=0) / 2
    order = np.argsort(-half_sides.round(3), kind="stable")
    left, _, right = np.linalg.svd(linear)
    to_world = (left @ right)[:, order]
    unit = half_sides[order[1]]
    return to_world, to_world.T @ linear / unit, half_sides[order[2]] / unit


def _volume_shares(shapes: list[Shape], densities: np.ndarray, centres: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return each voxel's share of every bundle, of grey matter and of free water, which is the last of ``shapes``.

    Voxels that a surface may pass through are sampled at ``steps`` from their centres.
    """
    shares = _point_shares(shapes, densities, centres)
    reach = np.linalg.norm(steps, axis=1).max()
    edges = np.flatnonzero(np.any([np.abs(outline.depth(centres)) <= reach for outline in shapes], axis=0))
    for start in range(0, len(edges), _CHUNK):
        rows = edges[start : start + _CHUNK]
        samples = _point_shares(shapes, densities, (centres[rows, None] + steps).reshape(-1, 3))
        shares[rows] = samples.reshape(len(rows), len(steps), -1).mean(axis=1)
    return shares


def _point_shares(shapes: list[Shape], densities: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Bundles share a point by their densities, free water displaces them, and grey matter fills the rest."""
    inside = np.array([outline.depth(points) > 0 for outline in shapes])
    free = inside[-1]
    fibres = (inside[:-1] & ~free) * densities[:, None]
    amounts = np.vstack([fibres, ~inside.any(axis=0), free])
    return (amounts / amounts.sum(axis=0)).T


def _true_peaks(bundles: list[Bundle], n_voxels: int) -> np.ndarray:
    """Merge bundles that are nearly parallel, and keep the fibres that are large enough."""
    vectors = np.zeros((len(bundles), n_voxels, 3), np.float32)
    for row, bundle in zip(vectors, bundles, strict=True):
        row[bundle.rows] = bundle.axes * bundle.fractions[:, None]
    lengths = np.linalg.norm(vectors, axis=2)
    while _merge_close_pairs(vectors, lengths):
        pass
    lengths[lengths < SMALLEST_FIBRE] = 0
    vectors[lengths == 0] = 0
    order = np.argsort(-lengths, axis=0, kind="stable")[: max(1, np.count_nonzero(lengths, axis=0).max())]
    return np.ascontiguousarray(np.take_along_axis(vectors, order[..., None], axis=0).swapaxes(0, 1))


def _merge_close_pairs(vectors: np.ndarray, lengths: np.ndarray) -> bool:
    """Merge in place, and say whether anything was: a merged fibre may have moved close to a third."""
    merged = False
    for first, second in combinations(range(len(vectors)), 2):
        dot = np.einsum("ij,ij->i", vectors[first], vectors[second])
        rows = np.flatnonzero(np.abs(dot) > np.cos(np.radians(MERGE_DEGREES)) * lengths[first] * lengths[second])
        axes = _unit(vectors[first, rows] + np.sign(dot[rows, None]) * vectors[second, rows])
        lengths[first, rows] += lengths[second, rows]
        vectors[first, rows] = axes * lengths[first, rows, None]
        vectors[second, rows] = lengths[second, rows] = 0
        merged |= len(rows) > 0
    return merged


def _thin_axes(bundles: list[Bundle], n_voxels: int) -> np.ndarray:
    axes = np.zeros((n_voxels, 3), np.float32)
    for bundle in bundles:
        if bundle.thin:
            owned = bundle.fractions >= THIN_SHARE
            axes[bundle.rows[owned]] = bundle.axes[owned]
    return axes


def _label(fractions: np.ndarray, peaks: np.ndarray, thin: np.ndarray) -> np.ndarray:
    conditions = [thin.any(axis=1), peaks.any(axis=(1, 2)), fractions[:, 1] == 1, fractions[:, 2] == 1]
    return np.select(conditions, [Label.THIN, Label.FIBRE, Label.GREY, Label.FREE], Label.OTHER).astype(np.uint8)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
