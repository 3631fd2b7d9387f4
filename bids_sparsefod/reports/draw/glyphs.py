"""Shaded pictures of functions on the sphere, by exact ray casting in NumPy.

A glyph is the surface at distance f(u) along each direction u. Along one azimuth of the picture, the point that is
seen at a distance r from the centre is the first, counting from the viewer's pole, whose f(u) sin(polar) reaches r.
"""

import numpy as np

from bids_sparsefod.model.harmonics import sh_basis
from bids_sparsefod.reports.draw.colours import direction_colours

_N_AZIMUTHS, _N_POLAR = 120, 64
_AMBIENT = 0.35
_FULL_SIZE_PERCENTILE = 65


def render_glyphs(coefficients: np.ndarray, axes: np.ndarray, size: int) -> np.ndarray:
    """Return (n, size, size, 4) colours and opacities of (n, n_coefficients) functions in MRtrix3's basis.

    The columns of ``axes`` are the world vectors that point right, up and at the viewer. The glyphs share one scale.
    Each is drawn without its isotropic part, which would hide the lobes.
    """
    azimuth = 2 * np.pi * np.arange(_N_AZIMUTHS)[:, None] / _N_AZIMUTHS
    polar = np.linspace(0, np.pi, _N_POLAR + 1)
    local = np.broadcast_arrays(np.cos(azimuth) * np.sin(polar), np.sin(azimuth) * np.sin(polar), np.cos(polar))
    directions = np.stack(local, axis=-1) @ axes.T
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    radii = _radii(coefficients, directions)
    reach = np.maximum.accumulate(radii * np.sin(polar, dtype=np.float32), axis=-1)
    shade, colours = _shade(radii, polar), direction_colours(directions)

    up, right = np.meshgrid(*[(np.arange(size) + 0.5) * 2 / size - 1] * 2, indexing="ij")
    distance = np.hypot(right, up)
    turn = np.arctan2(-up, right) / (2 * np.pi) * _N_AZIMUTHS % _N_AZIMUTHS
    before, blend = turn.astype(int) % _N_AZIMUTHS, turn % 1
    after = (before + 1) % _N_AZIMUTHS
    silhouette = reach[:, before, -1] * (1 - blend) + reach[:, after, -1] * blend
    opacity = np.clip((silhouette - distance) * size / 2, 0, 1)

    glyph, y, x = np.nonzero(opacity)
    ray = np.where(blend < 0.5, before, after)[y, x]
    wanted = distance[y, x] / silhouette[glyph, y, x] * reach[glyph, ray, -1]
    step = _first_reaching(reach, glyph * _N_AZIMUTHS + ray, wanted)
    sprites = np.zeros((*opacity.shape, 4), np.float32)
    sprites[glyph, y, x, :3] = colours[ray, step] * shade[glyph, ray, step, None]
    sprites[..., 3] = opacity
    return sprites


def _radii(coefficients: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return (n, n_azimuths, n_polar) amplitudes between 0 and 1."""
    degree = round((np.sqrt(8 * coefficients.shape[1] + 1) - 3) / 2)
    radii = coefficients @ sh_basis(directions.reshape(-1, 3), degree).T.astype(np.float32)
    radii = np.maximum(radii - np.maximum(radii.min(axis=1, keepdims=True), 0), 0)
    largest = radii.max(axis=1, keepdims=True)
    if largest.any():
        radii /= np.maximum(largest, np.percentile(largest[largest > 0], _FULL_SIZE_PERCENTILE))
    return radii.reshape(len(coefficients), *directions.shape[:2])


def _shade(radii: np.ndarray, polar: np.ndarray) -> np.ndarray:
    """Light the surface from the viewer's position."""
    sine, cosine = np.sin(polar, dtype=np.float32), np.cos(polar, dtype=np.float32)
    along_polar = np.gradient(radii, np.pi / _N_POLAR, axis=-1)
    along_azimuth = (np.roll(radii, -1, axis=1) - np.roll(radii, 1, axis=1)) * (_N_AZIMUTHS / (4 * np.pi))
    along_azimuth /= np.maximum(sine, 1e-3)
    facing = (radii * cosine + along_polar * sine) / np.sqrt(radii**2 + along_polar**2 + along_azimuth**2 + 1e-12)
    return _AMBIENT + (1 - _AMBIENT) * np.abs(facing)


def _first_reaching(reach: np.ndarray, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Search many rising rows of values in [0, 1] at once, by stacking each two units above the one before."""
    length = reach.shape[-1]
    stacked = reach.reshape(-1, length) + 2.0 * np.arange(reach.size // length)[:, None]
    return np.clip(np.searchsorted(stacked.ravel(), wanted + 2.0 * rows) - rows * length, 0, length - 1)
