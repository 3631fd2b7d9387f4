import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_sparsefod.model.kspace.encoding import Encoding, to_kspace
from bids_sparsefod.model.kspace.objective import Penalty, TensorObjective
from bids_sparsefod.model.kspace.samples import KSpaceSlice, centre_width

sizes, seeds = st.integers(4, 9), st.integers(0, 1000)


def complex_normal(generator, shape):
    return generator.normal(size=(*shape, 2)) @ [1, 1j]


def random_problem(generator, shape, whole_readout):
    """Return a slice in double precision, with missing and repeated lines, and a modulation."""
    readout = np.arange(shape[2]) >= (0 if whole_readout else 1)
    kspace = KSpaceSlice(complex_normal(generator, shape), generator.integers(0, 3, shape[::3]), readout)
    return kspace, complex_normal(generator, shape)


@given(sizes, sizes, st.integers(1, 3), st.booleans(), seeds)
def test_the_adjoint_is_the_operators(n_read, n_lines, n_coils, whole_readout, seed):
    generator, shape = np.random.default_rng(seed), (2, n_coils, n_read, n_lines)
    encoding = Encoding(*random_problem(generator, shape, whole_readout))
    images, samples = generator.normal(size=(2, n_read, n_lines)), complex_normal(generator, shape)
    assert np.vdot(encoding.forward(images), samples).real == pytest.approx(np.vdot(images, encoding.adjoint(samples)))


@given(sizes, sizes, st.booleans(), seeds)
def test_the_misfit_is_that_of_centred_kspace(n_read, n_lines, whole_readout, seed):
    generator = np.random.default_rng(seed)
    kspace, modulation = random_problem(generator, (2, 2, n_read, n_lines), whole_readout)
    images = generator.normal(size=(2, n_read, n_lines))
    squares = np.abs(to_kspace(modulation * images[:, None]) - kspace.samples) ** 2
    expected = np.sum(squares * kspace.sampled * kspace.lines[:, None, None])
    assert Encoding(kspace, modulation).misfit(images)[0] == pytest.approx(expected)


@given(st.sampled_from([0.0, 0.7]), st.sampled_from([1e-9, 0.5]), st.booleans(), seeds)
def test_the_gradient_matches_finite_differences(weight, floor, whole_readout, seed):
    generator = np.random.default_rng(seed)
    encoding = Encoding(*random_problem(generator, (7, 2, 5, 6), whole_readout))
    directions = generator.normal(size=(7, 3))
    b_matrices = directions[:, :, None] * directions[:, None] / 3
    objective = TensorObjective(encoding, generator.uniform(1, 3, (5, 6)), b_matrices, Penalty(weight, 0.04), floor)
    factors, direction = 0.5 * generator.normal(size=(2, 3, 3, 30))
    slope = (objective(factors + 1e-6 * direction)[0] - objective(factors - 1e-6 * direction)[0]) / 2e-6
    assert np.vdot(objective(factors)[1], direction) == pytest.approx(slope, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(("lines", "width"), [("01110", 3), ("11111", 5), ("1111", 3), ("11011", 0), ("001110", 3)])
def test_the_centre_is_symmetric_about_k_zero(lines, width):
    assert centre_width(np.array(list(lines), int)) == width
