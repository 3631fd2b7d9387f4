import numpy as np
import pytest
from scipy.special import eval_legendre

from bids_sparsefod.model.harmonics import harmonic_degree, sh_basis
from bids_sparsefod.model.signal.ridgelets import HarmonicFrame, RidgeletFrame
from bids_sparsefod.model.sphere import even_axes

PAPER = RidgeletFrame(levels=1, rho=0.5, m0=4)
SHARP = RidgeletFrame(levels=2, rho=0.3, m0=1)


def great_circle(pole, count=128):
    first, second = np.linalg.svd(pole[None])[2][1:]
    angles = 2 * np.pi * np.arange(count) / count
    return np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second)


def scaling_function(cosine, level, rho):
    """Equation 2, term by term."""
    n = np.arange(100)[:, None]
    x = n / 2**level
    return np.sum((2 * n + 1) / (4 * np.pi) * np.exp(-rho * x * (x + 1)) * eval_legendre(n, cosine), axis=0)


def test_the_papers_settings_give_395_atoms():
    assert [len(axes) for axes in PAPER.axes] == [25, 81, 289]
    assert PAPER.sample(even_axes(20)).shape == (20, 395)
    assert len(PAPER) == 395


@pytest.mark.parametrize("frame", [PAPER, SHARP])
def test_ridgelets_are_numerical_funk_radon_transforms_of_wavelets(frame):
    directions = even_axes(12)
    atoms, first = frame.sample(directions), 0
    for level, axes in enumerate(frame.axes, start=-1):
        expected = []
        for direction in directions:
            cosine = great_circle(direction) @ axes[2]
            coarser = scaling_function(cosine, level, frame.rho) if level >= 0 else 0
            expected.append(np.mean(scaling_function(cosine, level + 1, frame.rho) - coarser))
        atom = atoms[:, first + 2]
        np.testing.assert_allclose(atom / np.linalg.norm(atom), expected / np.linalg.norm(expected), atol=1e-10)
        first += len(axes)


@pytest.mark.parametrize("frame", [PAPER, SHARP, HarmonicFrame(8)])
def test_atoms_have_unit_norm_on_the_sphere(frame):
    heights, weights = np.polynomial.legendre.leggauss(45)
    rings = [np.sqrt(1 - z**2) * great_circle(np.array([0.0, 0, 1]), 90) + [0, 0, z] for z in heights]
    squared_norms = sum(
        2 * np.pi * w * np.mean(frame.sample(r) ** 2, axis=0) for w, r in zip(weights, rings, strict=True)
    )
    np.testing.assert_allclose(squared_norms, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("frame", "degree", "tolerance"), [(PAPER, 8, 0.02), (SHARP, 16, 0.08), (HarmonicFrame(6), 6, 1e-12)]
)
def test_the_odf_is_the_mean_over_great_circles(frame, degree, tolerance):
    poles, harmonics = even_axes(40), frame.odf_harmonics()
    numerical = np.array([frame.sample(great_circle(pole, 64)).mean(axis=0) for pole in poles])
    assert harmonic_degree(len(harmonics)) == degree
    assert np.linalg.norm(sh_basis(poles, degree) @ harmonics - numerical) <= tolerance * np.linalg.norm(numerical)
