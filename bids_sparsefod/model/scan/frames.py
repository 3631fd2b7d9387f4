"""The axes in which a .bvec file may be written, and repairs to them."""

import functools
from itertools import product

import numpy as np

from bids_sparsefod.errors import UsageError

CONVENTIONS = ("bids", "voxel", "world")
_IDENTITY = np.eye(3)
_FIX_STEPS = {
    "flip-x": np.diag([-1.0, 1, 1]),
    "flip-y": np.diag([1.0, -1, 1]),
    "flip-z": np.diag([1.0, 1, -1]),
    "swap-xy": _IDENTITY[[1, 0, 2]],
    "swap-xz": _IDENTITY[[2, 1, 0]],
    "swap-yz": _IDENTITY[[0, 2, 1]],
}
# Every order of the axes with every flip. Flipping two axes is flipping the third, as gradients have no sign.
FIXES = tuple(
    ",".join(step for step in steps if step)
    for steps in product(
        ("", "swap-xy", "swap-xz", "swap-yz", "swap-xy,swap-xz", "swap-xy,swap-yz"), ("", "flip-x", "flip-y", "flip-z")
    )
)


def voxel_axes(affine: np.ndarray) -> np.ndarray:
    """Return the (3, 3) matrix whose columns are the unit world vectors of an image's axes."""
    return affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)


def bvec_frame(affine: np.ndarray, convention: str = "bids") -> np.ndarray:
    """Return the (3, 3) matrix that turns a .bvec's vectors into world (scanner RAS) axes.

    ``voxel`` vectors follow the image's axes. So do ``bids`` (FSL) vectors, except that the first component is negated
    when the affine's determinant is positive.
    """
    if convention not in CONVENTIONS:
        raise UsageError(f"There is no .bvec convention '{convention}'. Choose from {', '.join(CONVENTIONS)}.")
    if convention == "world":
        return np.eye(3)
    axes = voxel_axes(affine)
    return axes @ _FIX_STEPS["flip-x"] if convention == "bids" and np.linalg.det(axes) > 0 else axes


def to_world(vectors: np.ndarray, affine: np.ndarray, convention: str = "bids") -> np.ndarray:
    """Turn (..., 3) vectors of a .bvec into world axes, keeping their lengths."""
    return _turn(vectors, bvec_frame(affine, convention))


def from_world(vectors: np.ndarray, affine: np.ndarray, convention: str = "bids") -> np.ndarray:
    """Turn (..., 3) world vectors into the axes of a .bvec, keeping their lengths."""
    return _turn(vectors, np.linalg.inv(bvec_frame(affine, convention)))


def _turn(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Apply a matrix that a sheared grid leaves slightly short of a rotation."""
    turned = vectors @ matrix.T
    before, after = (np.linalg.norm(each, axis=-1, keepdims=True) for each in (vectors, turned))
    return turned * np.divide(before, after, out=np.ones_like(after), where=after > 0)


def fix_matrix(fix: str) -> np.ndarray:
    """Return the (3, 3) matrix of steps such as ``"swap-xy,flip-z"``, applied from left to right."""
    steps = [step.strip().lower() for step in fix.split(",") if step.strip()]
    if unknown := [step for step in steps if step not in _FIX_STEPS]:
        raise UsageError(
            f"--bvec-fix has no step '{unknown[0]}'. Give one or more of {', '.join(_FIX_STEPS)}, joined by commas."
        )
    return functools.reduce(lambda matrix, step: _FIX_STEPS[step] @ matrix, steps, np.eye(3))
