import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bids_sparsefod.solvers.kernels.compute import SERIAL
from bids_sparsefod.solvers.membrane import Membrane, Penalty


def along(matrix, axis, shape):
    first, second, third = (matrix if each == axis else np.eye(size) for each, size in enumerate(shape))
    return sparse.kron(sparse.kron(first, second), third)


@pytest.mark.parametrize("shape", [(5, 9, 6), (1, 3, 4), (4, 2, 1)])
def test_the_solution_and_the_penalty_are_scipys(shape):
    generator, penalty = np.random.default_rng(0), Penalty(np.array([0.5, 0.2, 1.0]), 0.7)
    own, beside, right = generator.normal(size=(3, *shape))
    central = along(np.eye(shape[1], k=1) - np.eye(shape[1], k=-1), 1, shape)
    data = sparse.diags(own.ravel()) + sparse.diags(beside.ravel()) @ central
    normal = (data.T @ data).toarray()
    bands = [np.pad(np.diag(normal, k * shape[2]), (0, k * shape[2])).reshape(shape) for k in range(3)]
    terms = [(weight, 1, axis) for axis, weight in enumerate(penalty.stiffness)] + [(penalty.bending, 2, 1)]
    differences = [(weight, along(np.diff(np.eye(shape[axis]), n, axis=0), axis, shape)) for weight, n, axis in terms]
    roughness = sum(weight * each.T @ each for weight, each in differences)

    expected = spsolve(sparse.csc_matrix(normal + roughness), right.ravel())
    found = Membrane(np.array(bands), penalty, SERIAL).solve(right, 1e-6, 200)
    np.testing.assert_allclose(found.ravel(), expected, atol=2e-3 * np.abs(expected).max())
    assert penalty.of(right) == pytest.approx(right.ravel() @ roughness @ right.ravel())
