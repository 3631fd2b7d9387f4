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
        ("significance", np.float32, MAX_FIBRES),  # Wald statistic of the weight; zero for an inadmissible fibre
    ],
    align=True,
)
VOXEL = np.dtype((np.record, _FIELDS))  # Kernels read the fields as attributes, also when they run as Python.
Voxel = Any  # one record of a VOXEL array

# Rows of the Jacobian. Each fibre has its weight and two angles; the two unknowns that must not be negative lead.
RESIDUAL, GREY, FREE, ANISOTROPY, DIFFUSIVITY, GREY_DIFFUSIVITY, FIRST_FIBRE = range(7)
PER_FIBRE, FAN_TERMS = 3, 2
_MOST_ROWS = FIRST_FIBRE + PER_FIBRE * MAX_FIBRES + FAN_TERMS

MEASURED, INVERSE_SD, WHITENED, OWN_SHAPE, BEST_RESIDUAL = range(5)  # rows of Workspace.data
BEST, TRIAL, PREVIOUS = range(3)  # entries of Workspace.models
X, Y, Z, WEIGHT = range(4)  # a fibre's rows of Workspace.nearby and Workspace.matches
FIBRE_ROWS = WEIGHT + 1
VARIANCE, PROBABILITY = 3, 4  # columns of Workspace.expected, after X, Y and Z
FIRST_TANGENT, SECOND_TANGENT = 0, 3  # where each starts in a row of Workspace.tangents
NEIGHBOURS = padded(26)
KEPT_SHAPES = 2048


class Workspace(NamedTuple):
    """Scratch arrays. All but ``models`` and ``shape_owners`` are float32.

    In ``data``, INVERSE_SD is one over the standard deviation, and zero in the padding. WHITENED is the measured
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
    nearby: np.ndarray  # (FIBRE_ROWS * MAX_FIBRES, NEIGHBOURS): each neighbour's fibres
    matches: np.ndarray  # (FIBRE_ROWS, NEIGHBOURS): what each neighbour says of one fibre
    expected: np.ndarray  # (MAX_FIBRES, 5): the neighbours' prediction


def new_workspace(n_columns: int) -> Workspace:
    """Return scratch arrays for signals that are padded to ``n_columns``."""
    rows = padded(_MOST_ROWS)
    return Workspace(
        data=new_table(BEST_RESIDUAL + 1, n_columns),
        models=np.zeros(PREVIOUS + 1, VOXEL),
        shape_owners=np.full(KEPT_SHAPES, -1),
        shapes=new_table(KEPT_SHAPES, n_columns),
        jacobian=new_table(rows, n_columns),
        normals=new_table(2, rows, rows),
        step=new_table(rows),
        tangents=new_table(MAX_FIBRES, 2 * SECOND_TANGENT),
        nearby=new_table(FIBRE_ROWS * MAX_FIBRES, NEIGHBOURS),
        matches=new_table(FIBRE_ROWS, NEIGHBOURS),
        expected=new_table(MAX_FIBRES, PROBABILITY + 1),
    )
