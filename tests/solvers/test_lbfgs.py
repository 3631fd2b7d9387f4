from itertools import islice

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from bids_sparsefod.solvers.joint_variation import joint_variation
from bids_sparsefod.solvers.lbfgs import descend


def test_descent_is_monotone_and_ends_at_rosenbrocks_minimum():
    points = list(islice(descend(lambda x: (rosen(x), rosen_der(x)), np.zeros(6)), 2000))
    assert len(points) < 2000
    assert (np.diff([rosen(point) for point in points]) < 0).all()
    np.testing.assert_allclose(points[-1], 1, atol=1e-6)


def test_an_exact_preconditioner_solves_a_quadratic_in_one_step():
    curvature = np.geomspace(1, 1e6, 20)
    points = descend(lambda x: (curvature @ x**2 / 2, curvature * x), np.ones(20), lambda _: lambda g: g / curvature)
    np.testing.assert_allclose(next(points), 0, atol=1e-12)


def test_a_shared_edge_costs_less_than_separate_ones():
    shared, separate = np.zeros((2, 2, 1, 4))
    shared[0, :, 2:], shared[1, :, 2:] = 3, 4
    separate[0, :, 2:], separate[1, :, 1:] = 3, 4
    assert joint_variation(shared, 1e-9)[0] == pytest.approx(5)
    assert joint_variation(separate, 1e-9)[0] == pytest.approx(7)
