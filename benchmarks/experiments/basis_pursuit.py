"""Basis pursuit against DBFE: the paper's figures 2 to 4, in the plane and with no b=0 row, and its timing."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from common import print_table
from experiments.shared import DBF_RESPONSE, new_figure
from matplotlib.axes import Axes

from bids_sparsefod.methods.dictionary.settings import BPSettings, DBFESettings
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.solvers.sparse.gauss_seidel import solve_gauss_seidel
from bids_sparsefod.solvers.sparse.interior_point import solve_basis_pursuit
from bids_sparsefod.solvers.sparse.nonnegative import solve_nonnegative
from bids_sparsefod.solvers.sparse.solution import Solution

BVAL, PAPER_SWEEPS, TRIALS = 1000.0, 1300, 300
MEASUREMENTS = (2, 3, 4, 5, 6, 8, 12, 20)
SNRS = (10, 30, 100, 1000, 10_000)
IN_VIVO_MEASUREMENTS, IN_VIVO_ATOMS = 12, 33
GRID_36, GRID_18 = np.arange(0, 180, 5), np.arange(0, 180, 10)

Solver = Callable[[np.ndarray, np.ndarray], Solution]
SOLVERS: dict[str, Solver] = {
    "bp": partial(solve_basis_pursuit, price=BPSettings.residual_price),
    "dbfe": partial(solve_gauss_seidel, max_sweeps=PAPER_SWEEPS, tolerance=0),
    "nnls": solve_nonnegative,
}


def signals(gradients: np.ndarray, fibres: np.ndarray) -> np.ndarray:
    return DBF_RESPONSE.fibre_signal(Acquisition(np.full(len(gradients), BVAL), gradients), fibres)


def planar_signals(n_measurements: int, degrees: np.ndarray) -> np.ndarray:
    def in_plane(radians: np.ndarray) -> np.ndarray:
        return np.column_stack([np.cos(radians), np.sin(radians), 0 * radians])

    return signals(in_plane(np.pi * np.arange(n_measurements) / n_measurements), in_plane(np.radians(degrees)))


def equal_pairs(n_atoms: int, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permuted(np.tile(np.where(np.arange(n_atoms) < 2, 0.5, 0), (count, 1)), axis=1)


def mean_errors(n_measurements: int, snr: float) -> list[float]:
    """Return each solver's mean distance from the true coefficients, over random pairs of atoms."""
    rng, atoms = np.random.default_rng(0), planar_signals(n_measurements, GRID_36)
    truth = equal_pairs(len(GRID_36), TRIALS, rng)
    targets = truth @ atoms.T + rng.normal(0, 1 / snr, (TRIALS, n_measurements))
    return [np.linalg.norm(solve(atoms, targets).dense() - truth, axis=1).mean() for solve in SOLVERS.values()]


def show_errors(axes: Axes, label: str, values: tuple[int, ...], errors: list[list[float]]) -> None:
    axes.plot(values, errors, "o-", label=list(SOLVERS))
    axes.set(xlabel=label, ylabel="mean coefficient error", ylim=(-0.03, 1.1))
    axes.legend()
    rows = [[name, *(f"{row[column]:.3f}" for row in errors)] for column, name in enumerate(SOLVERS)]
    print_table(f"Coefficient error by {label}", [label, *values], rows)


def show_off_grid_pair(axes: Axes) -> None:
    atoms = planar_signals(IN_VIVO_MEASUREMENTS, GRID_18)
    target = planar_signals(IN_VIVO_MEASUREMENTS, np.array([63, 157])).mean(axis=1)
    rows = []
    for shift, (name, solve) in enumerate(SOLVERS.items(), -1):
        x = solve(atoms, target[None]).dense()[0]
        axes.bar(GRID_18 + 2.5 * shift, x, 2.5, label=name)
        rows.append([name, ", ".join(f"{GRID_18[j]}: {x[j]:.2f}" for j in np.flatnonzero(x >= 0.005))])
    axes.set(xlabel="atom (degrees); fibres at 63 and 157", ylabel="coefficient")
    print_table("Fibres at 63 and 157 degrees", ["Method", "Degrees: coefficient, from 0.005"], rows)


def show_times() -> None:
    rng, atoms = np.random.default_rng(0), signals(even_axes(IN_VIVO_MEASUREMENTS), even_axes(IN_VIVO_ATOMS))
    targets = equal_pairs(IN_VIVO_ATOMS, 5000, rng) @ atoms.T + rng.normal(0, 1 / 30, (5000, len(atoms)))
    stopping = partial(solve_gauss_seidel, max_sweeps=DBFESettings.max_sweeps, tolerance=DBFESettings.sweep_tolerance)
    seconds = {}
    for name, solve in (SOLVERS | {"dbfe, default stop": stopping}).items():
        solve(atoms, targets[:1])
        started = time.process_time()
        solve(atoms, targets)
        seconds[name] = time.process_time() - started
    ratios = [f"{value / seconds['bp']:.2f}" for value in seconds.values()]
    print_table("CPU time over that of bp; 12 measurements, 33 atoms, SNR 30", list(seconds), [ratios])


def run(plot: Path) -> None:
    figure, (by_count, off_grid, by_snr) = new_figure(1, 3)
    show_errors(by_count, "measurements", MEASUREMENTS, [mean_errors(count, np.inf) for count in MEASUREMENTS])
    show_off_grid_pair(off_grid)
    show_errors(by_snr, "SNR", SNRS, [mean_errors(IN_VIVO_MEASUREMENTS, snr) for snr in SNRS])
    by_snr.set_xscale("log")
    figure.savefig(plot)
    show_times()
