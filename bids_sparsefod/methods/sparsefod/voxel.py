"""One voxel's model as a record, and the scratch arrays in which a thread works on it."""

from typing import Any, NamedTuple

import numpy as np

from bids_sparsefod.solvers.kernels.lanes import new_table, padded

MAX_FIBRES = 4

# Weights are b=0 signals in units of the noise. Diffusivities are relative to the kernel's.
_FIELDS = np.dtype(
    [
        ("count", np.int32),
        ("converged", np.int32),
        ("grey", np.float32),
        ("free", np.float32),
        ("anisotropy", np.float32),
        ("diffusivity", np.float32),
        ("grey_diffusivity", np.float32),
        ("cost", np.float32),  # negative log evidence, nats
        ("axes", np.float32, (MAX_FIBRES, 3)),
        ("weights", np.float32, MAX_FIBRES),
        ("significance", np.float32, MAX_FIBRES),  # squared weight over its variance; zero for an inadmissible fibre
    ],
    align=True,
)
VOXEL = np.dtype((np.record, _FIELDS))  # Kernels read the fields as attributes, also when they run as Python.
Voxel = Any  # one record of a VOXEL array

# Rows of the Jacobian. Each fibre has its weight and two angles; the two unknowns that must not be negative lead.
MISFIT, GREY, FREE, ANISOTROPY, DIFFUSIVITY, GREY_DIFFUSIVITY, FIRST_FIBRE = range(7)
FAN_TERMS = 2
_MOST_ROWS = FIRST_FIBRE + 3 * MAX_FIBRES + FAN_TERMS

MEASURED, PRECISION, WEIGHTED, OWN_SHAPE, RESIDUAL = range(5)  # rows of Workspace.data
BEST, TRIAL, PREVIOUS = range(3)  # entries of Workspace.models
NEIGHBOURS = padded(26)
KEPT_SHAPES = 2048


class Workspace(NamedTuple):
    """Scratch arrays. All but ``models`` and ``shape_owners`` are float32.

    In ``data``, PRECISION is one over the standard deviation, and zero in the padding. WEIGHTED is the measured
    signal times that, and zero for b=0.
    """

    data: np.ndarray  # (5, padded volumes)
    models: np.ndarray  # (3,) VOXEL
    shape_owners: np.ndarray  # (KEPT_SHAPES,): the voxel behind each row of ``shapes``, or -1
    shapes: np.ndarray  # (KEPT_SHAPES, padded volumes): neighbours' signals, kept because the next voxels share them
    jacobian: np.ndarray  # the residual, then a row per unknown, then the fan terms
    normals: np.ndarray  # (2, rows, rows): the equations of the last good step, and of the one being tried
    step: np.ndarray
    tangents: np.ndarray  # (MAX_FIBRES, 6): two unit vectors across each fibre
    nearby: np.ndarray  # (4 * MAX_FIBRES, NEIGHBOURS): x, y, z and weight of each neighbour's fibres
    matches: np.ndarray  # (4, NEIGHBOURS): x, y, z and weight of what each neighbour says of one fibre
    expected: np.ndarray  # (MAX_FIBRES, 5): x, y, z, variance and probability of the neighbours' prediction


def new_workspace(n_columns: int) -> Workspace:
    """Return scratch arrays for signals that are padded to ``n_columns``."""
    rows = padded(_MOST_ROWS)
    shapes = [(KEPT_SHAPES, n_columns), (rows, n_columns), (2, rows, rows), (rows,), (MAX_FIBRES, 6)]
    shapes += [(4 * MAX_FIBRES, NEIGHBOURS), (4, NEIGHBOURS), (MAX_FIBRES, 5)]
    data, owners = new_table(5, n_columns), np.full(KEPT_SHAPES, -1)
    return Workspace(data, np.zeros(3, VOXEL), owners, *(new_table(*shape) for shape in shapes))
