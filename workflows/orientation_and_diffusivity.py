"""Recover each fibre's orientation and radial diffusivity together, with the general form of structured sparsity.

    python workflows/orientation_and_diffusivity.py

The unknown array is voxel x orientation x diffusivity. Two bundles of different diffusivity cross in a small slice,
measured on two shells, and the array is recovered with and without neighbourhoods.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from bids_sparsefod import structured_sparsity

SIDE = 5  # Voxels along each edge of the slice.
ANGLES = np.arange(0, 180, 10)  # In-plane orientations, in degrees.
AXIAL, RADIALS = 1.7e-3, np.array([0.1e-3, 0.35e-3, 0.6e-3])  # mm^2/s
SHAPE = (SIDE * SIDE, len(ANGLES), len(RADIALS))
BUNDLES = ((2, 0), (11, 2))  # Each bundle's orientation and diffusivity, as indices.
SNR = 8


def build_operator() -> LinearOperator:
    """Map the array to every voxel's b=0 signal and 12 in-plane directions at b = 1000 and 3000 s/mm^2."""
    bvals = np.repeat([0, 1000, 3000], [1, 12, 12])[:, None, None]
    gradients = np.concatenate([[0], np.arange(0, 180, 15), np.arange(7.5, 180, 15)])
    cosine = np.cos(np.radians(gradients[:, None] - ANGLES))[:, :, None]
    atoms = np.exp(-bvals * (RADIALS + (AXIAL - RADIALS) * cosine**2)).reshape(len(bvals), -1)
    n_voxels = SHAPE[0]
    return LinearOperator(
        (n_voxels * len(atoms), np.prod(SHAPE)),
        matvec=lambda x: (x.reshape(n_voxels, -1) @ atoms.T).ravel(),
        rmatvec=lambda y: (y.reshape(n_voxels, -1) @ atoms).ravel(),
        dtype=float,
    )


def build_neighbourhoods() -> list[np.ndarray | None]:
    """Average over adjacent voxels, sum over adjacent orientations, and keep the diffusivities apart."""
    places = np.indices((SIDE, SIDE)).reshape(2, -1).T
    adjacent = np.abs(places[:, None] - places).max(axis=2) <= 1
    aligned = np.abs(np.cos(np.radians(ANGLES[:, None] - ANGLES))) > np.cos(np.radians(15))
    return [adjacent / adjacent.sum(axis=1, keepdims=True), aligned, None]


def true_array() -> np.ndarray:
    """One bundle fills the slice, and the other crosses three of its five rows."""
    truth = np.zeros(SHAPE)
    crossed = np.arange(SHAPE[0]) < 3 * SIDE
    truth[:, *BUNDLES[0]] = np.where(crossed, 0.5, 1)
    truth[:, *BUNDLES[1]] = np.where(crossed, 0.5, 0)
    return truth


def share_in_place(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Return the share of the estimate that has a true fibre's diffusivity and is within 10 degrees of it."""
    near = (truth + np.roll(truth, 1, axis=1) + np.roll(truth, -1, axis=1)) > 0
    return estimate[near].sum() / estimate.sum()


def main() -> dict[str, float]:
    operator, truth = build_operator(), true_array()
    measurements = operator @ truth.ravel() + np.random.default_rng(0).normal(0, 1 / SNR, operator.shape[0])
    bound = 1.1 * np.count_nonzero(truth)
    shares = {}
    for name, neighbourhoods in (("without", None), ("with", build_neighbourhoods())):
        result = structured_sparsity(operator, measurements, SHAPE, bound, neighbourhoods, nonnegative=True, rounds=5)
        shares[name] = share_in_place(result.coefficients, truth)
        print(f"{name} neighbourhoods: {shares[name]:.0%} of the weight has the right orientation and diffusivity")
    return shares


if __name__ == "__main__":
    main()
