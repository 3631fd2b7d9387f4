"""NNLS against sdbf by the metric D_F at SNR 10: the paper's table 1 and figure 5."""

from pathlib import Path

import numpy as np
from common import print_table
from experiments.shared import DBF_RESPONSE, fit, new_figure, with_rician_noise

from bids_sparsefod.evaluation.metrics import score_peaks
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.peaks import find_peaks
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration

SNR, N_VOXELS = 10, 1400
SCHEME = even_scheme(64, 1000)  # The paper's in-vivo scheme; it states none for the simulation.
RIDGES = (0.003, 0.03, 0.3)


def simulate(rng: np.random.Generator) -> tuple[MaskedScan, np.ndarray]:
    """Return randomly turned single fibres and equal crossings at 60 to 90 degrees, half of each, and their peaks."""
    first, across, _ = np.linalg.qr(rng.normal(size=(N_VOXELS, 3, 3)))[0].transpose(2, 0, 1)
    angles = np.radians(rng.uniform(60, 90, (N_VOXELS, 1)))
    second = np.cos(angles) * first + np.sin(angles) * across
    share = np.where(np.arange(N_VOXELS) % 2, 0.5, 0)[:, None]
    signal = (1 - share) * DBF_RESPONSE.fibre_signal(SCHEME, first).T
    signal += share * DBF_RESPONSE.fibre_signal(SCHEME, second).T
    noisy = np.ascontiguousarray(with_rician_noise(signal, SNR, rng))
    scan = MaskedScan(noisy, np.ones((N_VOXELS, 1, 1), bool), np.eye(4), SCHEME)
    return scan, np.stack([(1 - share) * first, share * second], axis=1)


def spikes_as_peaks(fibres: FibreFit) -> np.ndarray:
    """Count every non-zero coefficient as a fibre, as the paper does."""
    counts = np.diff(fibres.offsets)
    vectors = np.zeros((len(fibres), counts.max(), 3))
    vectors[np.arange(counts.max()) < counts[:, None]] = fibres.axes * fibres.weights[:, None]
    return vectors


def run(plot: Path) -> None:
    scan, truth = simulate(np.random.default_rng(0))
    calibration = Calibration(DBF_RESPONSE, 1 / SNR, SNR)
    fits = {"nnls": fit("nnls", scan, calibration)}
    fits |= {f"sdbf {ridge:g}": fit("sdbf", scan, calibration, ridge=ridge) for ridge in RIDGES}
    figure, panels = new_figure(1, 2)
    readings = {"every coefficient": spikes_as_peaks, "peaks": lambda fibres: find_peaks(fibres).vectors}
    for axes, (reading, read) in zip(panels, readings.items(), strict=True):
        vectors = {name: read(fibres) for name, fibres in fits.items()}
        errors = {name: score_peaks(found, truth).maps["emd"] for name, found in vectors.items()}
        rows = [
            [
                name,
                f"{error.mean():.3f}",
                f"{error.var():.3f}",
                "" if name == "nnls" else f"{np.mean(error < errors['nnls']):.0%}",
                f"{vectors[name].any(axis=2).sum(axis=1).mean():.2f}",
            ]
            for name, error in errors.items()
        ]
        print_table(f"D_F of {reading}", ["Method", "Mean", "Variance", "Below nnls", "Fibres (true: 1.5)"], rows)
        axes.boxplot(list(errors.values()), tick_labels=list(errors), showmeans=True, showfliers=False)
        axes.set(title=reading, ylabel="$D_F$", ylim=(0, None))
    figure.savefig(plot)
