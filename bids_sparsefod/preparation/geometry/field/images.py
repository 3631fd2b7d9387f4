"""Single images on grids of their own, as the field is estimated from them."""

from dataclasses import dataclass, replace

import numpy as np

from bids_sparsefod.preparation.geometry.interpolation import linear
from bids_sparsefod.preparation.geometry.registration.pyramid import Shrinking
from bids_sparsefod.preparation.geometry.resampling import Placement, Voxels, resample


@dataclass(frozen=True, eq=False)
class Image:
    """Finite (x, y, z) values, and the (4, 4) affine to positions, which are in mm from the middle of the scan."""

    values: np.ndarray
    affine: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def sizes(self) -> np.ndarray:
        """(3,) a voxel's sides in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def extent(self) -> float:
        """The field of view's longest side in mm. Lengths follow it, so a mouse is treated as a person is."""
        return float(np.max(self.sizes * self.shape))

    def transposed(self, order: list[int]) -> "Image":
        return Image(self.values.transpose(order), self.affine[:, [*order, 3]])

    def shrunk(self, spacing: float, blur: float) -> "Image":
        """Return the image on a grid no finer than ``spacing`` mm, after a Gaussian blur of ``blur`` such voxels."""
        shrinking = Shrinking.of(self.shape, self.affine, spacing, blur)
        return Image(np.asfortranarray(shrinking(self.values)), shrinking.affine)

    def onto(self, other: "Image", pose: np.ndarray | None = None, margin: float = np.inf) -> "Image":
        """Interpolate linearly at another image's voxels, which a (4, 4) ``pose`` takes to this one's positions.

        More than ``margin`` voxels beyond the edge, values are NaN.
        """
        matrix = np.linalg.solve(self.affine, other.affine if pose is None else pose @ other.affine)
        indices = Voxels.of(other.shape, other.affine).indices
        values = linear(self.values.T, matrix[np.ix_([2, 1, 0, 3], [2, 1, 0, 3])], indices, margin)
        return Image(values.reshape(other.shape, order="F"), other.affine)

    def corrected(self, field: "Image", step: np.ndarray, pose: np.ndarray | None = None) -> "Image":
        """Return the image on a field's grid, less the shift of (3,) ``step`` mm for each unit of the field."""
        placement = Placement(self.shape, self.affine, np.eye(4) if pose is None else pose, step)
        values = resample(self.values, Voxels.of(field.shape, field.affine, field.values).warp(placement))
        return replace(field, values=values.reshape(field.shape, order="F"))
