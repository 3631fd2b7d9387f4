"""l2l0 against l2l0ss on the ISBI 2012 phantom: the paper's figure 2, and every method on its authors' signals."""

from itertools import product
from pathlib import Path

import numpy as np
from common import print_table
from experiments.shared import fit, new_figure, with_rician_noise

from bids_sparsefod.evaluation.metrics import score_peaks
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.io.files.nifti_reader import load_peaks
from bids_sparsefod.model.fibres.peaks import find_peaks
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.pipeline.steps import load_scan
from bids_sparsefod.preparation.calibration.estimation import calibrate

COUNTS, SNRS, SEEDS, BVAL = (30, 20, 15, 10, 6), (30, 10), range(3), 2000
COMPARED = ("l2l0", "l2l0ss")
EVERY_METHOD = ("l2l0ss", "l2l0", "nnls", "dbfe", "bp", "sdbf", "mp")
SUBJECTS = ("n15snr30", "n15snr20", "n15snr10", "n06snr10")
METRICS = {"success": "success (%)", "exact": "exact (%)", "matched": "matched angle", "nearest": "nearest angle"}
HEADING = " / ".join(METRICS)


def simulate(tensors: np.lib.npyio.NpzFile, count: int, snr: float, seed: int) -> MaskedScan:
    scheme = even_scheme(count, BVAL, seed=seed)
    diffusivities = np.einsum("mi,...ij,mj->...m", scheme.directions, tensors["tensors"], scheme.directions)
    volume = np.einsum("...f,...fm->...m", tensors["fractions"], np.exp(-scheme.bvals * diffusivities))
    signal = with_rician_noise(volume.reshape(-1, len(scheme)), snr, np.random.default_rng(seed))
    return MaskedScan(np.ascontiguousarray(signal), np.ones(volume.shape[:3], bool), np.eye(4), scheme)


def score(scan: MaskedScan, names: tuple[str, ...], truth: np.ndarray) -> np.ndarray:
    """Return (methods, metrics) at default settings, with the response and noise estimated from the scan."""
    calibration = calibrate(scan)
    found = (find_peaks(fit(name, scan, calibration)).vectors for name in names)
    summaries = [score_peaks(peaks, truth[scan.mask]).summary() for peaks in found]
    return np.array([[summary[metric] for metric in METRICS] for summary in summaries])


def cell(scores: np.ndarray) -> str:
    return " / ".join(f"{value:.1f}" for value in scores)


def show_published_signals(dataset: Path, truth: np.ndarray) -> None:
    columns = []
    for subject in SUBJECTS:
        stem = dataset / f"sub-{subject}" / "dwi" / f"sub-{subject}_dwi"
        files = loose_scan(*(f"{stem}.{extension}" for extension in ("nii.gz", "bval", "bvec")))
        columns.append(score(load_scan(check_scan(files, mask="none")).scan, EVERY_METHOD, truth))
    rows = [[name, *(cell(column[row]) for column in columns)] for row, name in enumerate(EVERY_METHOD)]
    print_table(f"The authors' signals: {HEADING}", ["Method", *SUBJECTS], rows)


def run(dataset: Path, plot: Path) -> None:
    reference = dataset / "derivatives" / "reference"
    truth, tensors = load_peaks(reference / "peaks.nii.gz")[0], np.load(reference / "tensors.npz")
    show_published_signals(dataset, truth)
    scores = {
        (snr, count): np.mean([score(simulate(tensors, count, snr, seed), COMPARED, truth) for seed in SEEDS], axis=0)
        for snr, count in product(SNRS, COUNTS)
    }
    rows = [[*case, *map(cell, values)] for case, values in scores.items()]
    print_table(f"Simulated, mean of {len(SEEDS)} draws: {HEADING}", ["SNR", "Directions", *COMPARED], rows)
    figure, panels = new_figure(len(SNRS), len(METRICS))
    for (row, snr), (column, label) in product(enumerate(SNRS), enumerate(METRICS.values())):
        axes = panels[row, column]
        axes.plot(COUNTS, [scores[snr, count][:, column] for count in COUNTS], "o-", label=COMPARED)
        axes.set(title=f"SNR {snr}", xlabel="directions", xticks=COUNTS, ylabel=label)
        axes.set_ylim(0, 100 if "%" in label else 25)
    panels[0, 0].legend()
    figure.savefig(plot)
