"""The expected magnitudes of a voxel's model, and their derivatives.

A fibre along ``u`` attenuates as ``exp(-b (mean + anisotropy ((g.u)^2 - 1/3)))``. Signals are in units of the noise.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.methods.sparsefod.voxel import (
    ANISOTROPY,
    DIFFUSIVITY,
    FIRST_FIBRE,
    FIRST_TANGENT,
    FREE,
    GREY,
    GREY_DIFFUSIVITY,
    INVERSE_SD,
    MEASURED,
    PER_FIBRE,
    RESIDUAL,
    SECOND_TANGENT,
    Voxel,
    Workspace,
)
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.rician import FLOOR_EXCESS
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import (
    WIDTH,
    Lanes,
    exp,
    larger,
    load,
    pad,
    sqrt,
    store,
    total,
    where_above,
    zeros,
)

B_VALUE, _FREE_SIGNAL = 3, 4  # rows of SignalModel.table, after the gradients' x, y and z
_LEAST_SLOPE_SIGNAL = 0.2  # The mean magnitude is flat at zero signal, where a fit could not get moving.


class SignalModel(NamedTuple):
    """The acquisition as a padded table, the diffusivities in mm^2/s, and the fan's standard deviation in rad^2."""

    table: np.ndarray
    anisotropy: float
    mean: float
    grey: float
    fanning: float


def build_signal_model(acquisition: Acquisition, response: Response, sharpness: float, fanning: float) -> SignalModel:
    """Raise the response's anisotropy by ``sharpness`` at the same mean diffusivity."""
    table = np.vstack([acquisition.directions.T, acquisition.bvals, response.isotropic_signal(acquisition)[:, 1]])
    anisotropy, mean = response.axial - response.radial, (response.axial + 2 * response.radial) / 3
    return SignalModel(pad(table), float(sharpness * anisotropy), float(mean), float(response.grey), float(fanning))


@lean_kernel
def _cosines(table: np.ndarray, start: int, vectors: np.ndarray, row: int, column: int) -> Lanes:
    x, y, z = vectors[row, column], vectors[row, column + 1], vectors[row, column + 2]
    return load(table, 0, start) * x + load(table, 1, start) * y + load(table, 2, start) * z


@lean_kernel
def _attenuation(voxel: Voxel, kernel: SignalModel, b: Lanes, cosine: Lanes) -> Lanes:
    anisotropy, mean = kernel.anisotropy * voxel.anisotropy, kernel.mean * voxel.diffusivity
    return exp(b * (cosine * cosine * -anisotropy + (anisotropy / 3 - mean)))


@lean_kernel
def _rician_mean(signal: Lanes) -> tuple[Lanes, Lanes]:
    """Return :func:`~bids_sparsefod.model.rician.rician_mean` for unit noise, and its slope."""
    share = 1 / (1 + 0.5 * signal * signal)
    mean = sqrt(signal * signal + 1 + FLOOR_EXCESS * share)
    return mean, larger(signal, _LEAST_SLOPE_SIGNAL) / mean * (1 - 0.5 * FLOOR_EXCESS * share * share)


@lean_kernel
def write_shape(voxel: Voxel, kernel: SignalModel, shapes: np.ndarray, row: int) -> float:
    """Write the model's weighted volumes, scaled to unit norm, into ``shapes[row]``. Return the norm that they had."""
    table, power = kernel.table, zeros()
    for start in range(0, table.shape[1], WIDTH):
        b = load(table, B_VALUE, start)
        signal = exp(b * (-kernel.grey * voxel.grey_diffusivity)) * voxel.grey
        signal += load(table, _FREE_SIGNAL, start) * voxel.free
        for k in range(voxel.count):
            signal += _attenuation(voxel, kernel, b, _cosines(table, start, voxel.axes, k, 0)) * voxel.weights[k]
        mean = where_above(b, 0, _rician_mean(signal)[0], 0)
        power += mean * mean
        store(shapes, row, start, mean)
    norm = np.sqrt(total(power))
    for start in range(0, table.shape[1], WIDTH):
        store(shapes, row, start, load(shapes, row, start) * (1 / norm))
    return norm


@lean_kernel
def linearise(voxel: Voxel, tissue: float, kernel: SignalModel, work: Workspace) -> None:
    """Fill ``work.jacobian``, in standard deviations of the data. Weights are unknowns in units of ``tissue``.

    The fan terms are how the signal would change if the largest fibre spread along one line across it: its second
    derivative in direction, less the part that is the same all round.
    """
    table, jacobian, size = kernel.table, work.jacobian, FIRST_FIBRE + PER_FIBRE * voxel.count
    largest, summed = 0, 1e-9
    for k in range(voxel.count):
        largest = k if voxel.weights[k] > voxel.weights[largest] else largest
        summed += voxel.weights[k]
    fanning = kernel.fanning * (voxel.weights[largest] / summed) ** 2  # In a crossing a fan would hide a third fibre.
    for start in range(0, table.shape[1], WIDTH):
        b = load(table, B_VALUE, start)
        contrast = b * (kernel.anisotropy * voxel.anisotropy)
        fibres, shape, fan_along, fan_across = zeros(), zeros(), zeros(), zeros()
        for k in range(voxel.count):
            cosine = _cosines(table, start, voxel.axes, k, 0)
            first = _cosines(table, start, work.tangents, k, FIRST_TANGENT)
            second = _cosines(table, start, work.tangents, k, SECOND_TANGENT)
            attenuation = _attenuation(voxel, kernel, b, cosine)
            signal = attenuation * voxel.weights[k]
            fibres += signal
            shape += signal * (cosine * cosine - 1 / 3)
            turning = signal * contrast * cosine * -2
            store(jacobian, FIRST_FIBRE + PER_FIBRE * k, start, attenuation * tissue)
            store(jacobian, FIRST_FIBRE + PER_FIBRE * k + 1, start, turning * first)
            store(jacobian, FIRST_FIBRE + PER_FIBRE * k + 2, start, turning * second)
            if k == largest:
                fan = signal * contrast * (contrast * cosine * cosine - 0.5) * fanning
                fan_along, fan_across = fan * (first * first - second * second), fan * first * second * 2
        grey, free = exp(b * (-kernel.grey * voxel.grey_diffusivity)), load(table, _FREE_SIGNAL, start)
        store(jacobian, GREY, start, grey * tissue)
        store(jacobian, FREE, start, free * tissue)
        store(jacobian, ANISOTROPY, start, shape * b * -kernel.anisotropy)
        store(jacobian, DIFFUSIVITY, start, fibres * b * -kernel.mean)
        store(jacobian, GREY_DIFFUSIVITY, start, grey * b * (-kernel.grey * voxel.grey))
        mean, slope = _rician_mean(fibres + grey * voxel.grey + free * voxel.free)
        inverse_sd = load(work.data, INVERSE_SD, start)
        slope *= inverse_sd
        for row in range(GREY, size):
            store(jacobian, row, start, load(jacobian, row, start) * slope)
        store(jacobian, RESIDUAL, start, (load(work.data, MEASURED, start) - mean) * inverse_sd)
        store(jacobian, size, start, fan_along * slope)
        store(jacobian, size + 1, start, fan_across * slope)
