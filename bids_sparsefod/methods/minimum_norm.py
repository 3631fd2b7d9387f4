"""The two estimators that the ridgelet and harmonic methods share, applied shell by shell.

Equation numbers are those of Michailovich and Rathi (2010).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bids_sparsefod.model.resampling import check_shells, count_axes
from bids_sparsefod.model.ridgelets import Frame, HarmonicFrame
from bids_sparsefod.model.scan import MaskedScan
from bids_sparsefod.model.signal_fit import LinearSolution, ShellFit, SignalFit
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.solvers.compute import Compute
from bids_sparsefod.solvers.homotopy import SignedSolution, minimise_l1

HARDI_DIRECTIONS = 16  # the fewest that the paper tries

# The best fit takes up part of the noise, and most of it when directions are few: about this many directions
# leave half of the noise's energy in the residual. benchmarks/ridgelets.py sweeps eta round the resulting rule.
_HALF_NOISE_DIRECTIONS = 36
_NOISE_VOXELS = 5000
_NOISE_DEGREES = (8, 6, 4, 2)
_MIN_NOISE_SAMPLES = 200  # degrees of freedom, which give the noise to 5%
_RANK_TOLERANCE = 1e-7  # the precision of the float32 signal
_PROBE_AXES = 100
_MAX_NOISE_GAIN = 2.0
_MAX_FLAT_ERROR = 0.1
_MAX_EMPTY_SHARE = 0.05

# From a shell's sampled atoms, its S / S0 and its volumes' indices to the coefficients and sidecar estimates.
_ShellSolver = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[SignedSolution | LinearSolution, dict[str, Any]]]


def fit_l1(scan: MaskedScan, frame: Frame, sigma: float, eta: float | None, compute: Compute) -> SignalFit:
    """Find the coefficients of least l1 norm whose residual is within ``eta`` (equation 8).

    ``eta`` is in units of S / S0. If it is None it follows from ``sigma``, the noise in the scan's intensity units.
    """

    def solve(matrix: np.ndarray, targets: np.ndarray, volumes: np.ndarray) -> tuple[SignedSolution, dict[str, Any]]:
        if eta is None:
            noise = min(sigma, _largest_possible_noise(scan, volumes))
            bounds = noise_bound(noise, len(volumes)) / scan.s0.astype(np.float64)
            estimates = {"NoiseSigma": noise, "MedianEta": float(np.median(bounds))}
        else:
            bounds, estimates = np.full(len(scan), eta), {"MedianEta": eta}
        label = f"Fitting b={scan.acquisition.bvals[volumes].mean():.0f}"
        return minimise_l1(matrix, targets, bounds, compute, label), estimates

    return _fit_shells(scan, frame, solve, compute)


def fit_l2(scan: MaskedScan, frame: Frame, compute: Compute) -> SignalFit:
    """Find the coefficients of least l2 norm that match the samples (equation 9), or come closest if none do."""

    def solve(matrix: np.ndarray, targets: np.ndarray, _: np.ndarray) -> tuple[LinearSolution, dict[str, Any]]:
        inverse = np.linalg.pinv(matrix, _RANK_TOLERANCE)
        interpolation = frame.sample(even_axes(_PROBE_AXES)) @ inverse
        estimates = {
            "NoiseGain": float(np.sqrt(np.mean(np.sum(interpolation**2, axis=1)))),
            "FlatSignalError": float(np.sqrt(np.mean((interpolation.sum(axis=1) - 1) ** 2))),
        }
        return LinearSolution(targets, inverse), estimates

    return _fit_shells(scan, frame, solve, compute)


def noise_bound(sigma: float, n_directions: int) -> float:
    """Return the l2 norm, in the units of ``sigma``, of the noise that a good fit leaves in its residual."""
    return float(sigma * n_directions / np.sqrt(n_directions + _HALF_NOISE_DIRECTIONS))


def _largest_possible_noise(scan: MaskedScan, volumes: np.ndarray) -> float:
    """Return what a harmonic fit leaves unexplained on one shell, which is the noise plus any finer detail.

    A smoothed or denoised shell has less noise than its b=0 volumes or its background suggest.
    """
    signal = scan.signal[:: max(len(scan) // _NOISE_VOXELS, 1), volumes].astype(np.float64)
    brightness = signal.mean(axis=1)
    signal = signal[brightness >= brightness.mean()]  # Near the noise floor, magnitudes vary less than the noise.
    for frame in map(HarmonicFrame, _NOISE_DEGREES):
        samples = len(signal) * (len(volumes) - len(frame))
        if samples >= _MIN_NOISE_SAMPLES:
            span = np.linalg.qr(frame.sample(scan.acquisition.directions[volumes])).Q
            return float(np.sqrt(np.sum((signal - signal @ span @ span.T) ** 2) / samples))
    return np.inf


def _fit_shells(scan: MaskedScan, frame: Frame, solve: _ShellSolver, compute: Compute) -> SignalFit:
    acquisition = scan.acquisition
    check_shells(acquisition)
    shells, summaries = [], []
    squared_error, converged = np.zeros(len(scan)), np.ones(len(scan), bool)
    for volumes in acquisition.shells:
        bvals, directions = acquisition.bvals[volumes], acquisition.directions[volumes]
        matrix, targets = frame.sample(directions), scan.signal[:, volumes]
        targets /= scan.s0[:, None]
        coefficients, estimates = solve(matrix, targets, volumes)
        squared_error += _squared_error(coefficients, matrix, targets, compute)
        if isinstance(coefficients, SignedSolution):
            converged &= coefficients.converged
        shells.append(ShellFit(float(bvals.mean()), (float(bvals.min()), float(bvals.max())), coefficients))
        summaries.append(
            {
                "BValue": shells[-1].bval,
                "Directions": count_axes(directions),
                "MeanNonZeros": float(coefficients.nonzeros.mean()),
                "EmptyVoxels": int(np.sum((coefficients.nonzeros == 0) & targets.any(axis=1))),
                **estimates,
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


def _squared_error(
    coefficients: SignedSolution | LinearSolution, matrix: np.ndarray, targets: np.ndarray, compute: Compute
) -> np.ndarray:
    def measure(start: int, stop: int) -> np.ndarray:
        return np.sum((coefficients.multiply(matrix, start, stop) - targets[start:stop]) ** 2, axis=1)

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
