"""The two estimators that the ridgelet and harmonic methods share, applied shell by shell.

Equation numbers are those of Michailovich and Rathi (2010).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.fit import LinearSolution, ShellFit, SignalFit
from bids_sparsefod.model.signal.resampling import check_shells
from bids_sparsefod.model.signal.residual_bound import largest_possible_noise, residual_bounds
from bids_sparsefod.model.signal.ridgelets import Frame
from bids_sparsefod.model.sphere import count_axes, even_axes
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.sparse.homotopy import SignedSolution, minimise_l1

HARDI_DIRECTIONS = 16  # the fewest that the paper tries

_PRECISION = 1e-7  # of the float32 signal
_PROBE_AXES = 100
_MAX_NOISE_GAIN = 2.0
_MAX_FLAT_ERROR = 0.1
_MAX_EMPTY_SHARE = 0.05
_MAX_BEYOND_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class _Solved:
    """One shell's coefficients, the (n_voxels,) l2 norms of their residuals, and estimates for the sidecar."""

    coefficients: SignedSolution | LinearSolution
    residuals: np.ndarray
    estimates: dict[str, Any]
    converged: np.ndarray | bool = True


# Takes a shell's (n_directions, n_atoms) matrix, its (n_voxels, n_directions) S / S0 and the indices of its volumes.
_ShellSolver = Callable[[np.ndarray, np.ndarray, np.ndarray], _Solved]


def fit_l1(scan: MaskedScan, frame: Frame, sigma: float, eta: float | None, compute: Compute) -> SignalFit:
    """Find the coefficients of least l1 norm whose residual is within ``eta`` (equation 8).

    ``eta`` is in units of S / S0. If it is None it follows from ``sigma``, the noise in the scan's intensity units.
    """

    def solve(matrix: np.ndarray, targets: np.ndarray, volumes: np.ndarray) -> _Solved:
        if eta is None:
            noise = min(sigma, largest_possible_noise(scan, volumes))
            bounds = residual_bounds(scan, volumes, noise)
            estimates = {"NoiseSigma": noise}
        else:
            bounds, estimates = np.full(len(scan), eta), {}
        label = f"Fitting b={scan.acquisition.bvals[volumes].mean():.0f}"
        coefficients = minimise_l1(matrix, targets, bounds, compute, label)
        residuals = _residuals(coefficients, matrix, targets, compute)
        estimates["MedianEta"] = float(np.median(bounds))
        estimates["VoxelsBeyondEta"] = int(np.sum(residuals > bounds + _PRECISION))
        return _Solved(coefficients, residuals, estimates, coefficients.converged)

    return _fit_shells(scan, frame, solve, compute)


def fit_l2(scan: MaskedScan, frame: Frame, compute: Compute) -> SignalFit:
    """Find the coefficients of least l2 norm that match the samples (equation 9), or come closest if none do."""

    def solve(matrix: np.ndarray, targets: np.ndarray, _: np.ndarray) -> _Solved:
        inverse = np.linalg.pinv(matrix, _PRECISION)
        interpolation = frame.sample(even_axes(_PROBE_AXES)) @ inverse
        estimates = {
            "NoiseGain": float(np.sqrt(np.mean(np.sum(interpolation**2, axis=1)))),
            "FlatSignalError": float(np.sqrt(np.mean((interpolation.sum(axis=1) - 1) ** 2))),
        }
        coefficients = LinearSolution(targets, inverse)
        return _Solved(coefficients, _residuals(coefficients, matrix, targets, compute), estimates)

    return _fit_shells(scan, frame, solve, compute)


def _fit_shells(scan: MaskedScan, frame: Frame, solve: _ShellSolver, compute: Compute) -> SignalFit:
    acquisition = scan.acquisition
    check_shells(acquisition)
    shells, summaries = [], []
    squared_error, converged = np.zeros(len(scan)), np.ones(len(scan), bool)
    for volumes in acquisition.shells:
        bvals, directions = acquisition.bvals[volumes], acquisition.directions[volumes]
        matrix, targets = frame.sample(directions), scan.signal[:, volumes]
        targets /= scan.s0[:, None]
        solved = solve(matrix, targets, volumes)
        coefficients = solved.coefficients
        squared_error += solved.residuals**2
        converged &= solved.converged
        shells.append(ShellFit(float(bvals.mean()), (float(bvals.min()), float(bvals.max())), coefficients))
        summaries.append(
            {
                "BValue": shells[-1].bval,
                "Directions": count_axes(directions),
                "MeanNonZeros": float(coefficients.nonzeros.mean()),
                "EmptyVoxels": int(np.sum((coefficients.nonzeros == 0) & targets.any(axis=1))),
                **solved.estimates,
            }
        )
    odf_shell = _sharpest_shell([summary["Directions"] for summary in summaries])
    return SignalFit(
        frame,
        tuple(shells),
        odf_shell,
        residual=np.sqrt(squared_error / acquisition.weighted.sum()).astype(np.float32),
        estimates={
            "Atoms": len(frame),
            "Shells": summaries,
            "ODFShell": shells[odf_shell].bval,
            "VoxelsNotConverged": int(np.sum(~converged)),
        },
        warnings=tuple(warning for summary in summaries for warning in _shell_warnings(summary, len(scan))),
    )


def _residuals(
    coefficients: SignedSolution | LinearSolution, matrix: np.ndarray, targets: np.ndarray, compute: Compute
) -> np.ndarray:
    def measure(start: int, stop: int) -> np.ndarray:
        return np.linalg.norm(coefficients.multiply(matrix, start, stop) - targets[start:stop], axis=1)

    return np.concatenate(compute.map_chunks(measure, len(targets)))


def _sharpest_shell(counts: list[int]) -> int:
    """Return the highest shell that has enough directions to show a crossing, or else the best sampled one."""
    enough = min(HARDI_DIRECTIONS, max(counts))
    return max(index for index, count in enumerate(counts) if count >= enough)


def _shell_warnings(summary: dict[str, Any], n_voxels: int) -> list[str]:
    """Say where the recovered shell would look plausible and yet be wrong."""
    shell = f"The shell at b={summary['BValue']:.0f}"
    warnings = []
    if summary["Directions"] < HARDI_DIRECTIONS:
        warnings.append(
            f"{shell} has only {summary['Directions']} directions. Below {HARDI_DIRECTIONS}, the recovered signal "
            "shows little more than a tensor does; use a fibre method to find crossings."
        )
    if summary["EmptyVoxels"] > _MAX_EMPTY_SHARE * n_voxels:
        warnings.append(
            f"{shell} is recovered as zero in {summary['EmptyVoxels']} of {n_voxels} voxels, whose whole signal is "
            "within eta. Give a smaller --eta, in units of S/S0, or a tighter mask."
        )
    if summary.get("VoxelsBeyondEta", 0) > _MAX_BEYOND_SHARE * n_voxels:
        warnings.append(
            f"{shell} cannot be fitted within eta in {summary['VoxelsBeyondEta']} of {n_voxels} voxels, which get the "
            "least-squares fit. Give a larger --eta, or more atoms."
        )
    if summary.get("NoiseGain", 0) > _MAX_NOISE_GAIN:
        warnings.append(
            f"{shell} is recovered with {summary['NoiseGain']:.1f} times its noise, because the l2 methods follow "
            "every sample. Use srl1."
        )
    if summary.get("FlatSignalError", 0) > _MAX_FLAT_ERROR:
        warnings.append(
            f"{shell} has too few directions for this basis: even a flat signal is recovered with an error of "
            f"{summary['FlatSignalError']:.0%}. Use srl1, or for shl2 a lower --sh-degree."
        )
    return warnings
