"""Score the default method beside CSD and RUMBA-SD+TV, and without each of its ingredients.

    python benchmarks/accuracy.py DATA [public] [phantoms] [thin] [ingredients]

The peers get what we do not: the peak threshold that scores best, and on phantoms the nominal response.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import print_table, read_scan
from peers import MRtrix, rumba_peaks

from bids_sparsefod.evaluation.metrics import score_peaks, score_phantom
from bids_sparsefod.evaluation.phantom import WHITE_S0, Phantom, make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.io.files.nifti_reader import load_peaks
from bids_sparsefod.methods.sparsefod.networks.weights import load_weights
from bids_sparsefod.methods.sparsefod.seed import RECIPE, Recipe
from bids_sparsefod.methods.sparsefod.stages import fit_fibres
from bids_sparsefod.model.fibres.peaks import Peaks, find_peaks
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.preparation.calibration.pooling import TOLERANCE, Pooling
from bids_sparsefod.solvers.kernels.compute import Compute
from training.phantoms import fanned

COMPUTE = Compute(threads=2)
THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5)
ISBI_RESPONSE = Response.of_fibre(1.5e-3, 0.25e-3)
SHORTSCAN_THRESHOLD = 0.4  # that of its reference
HELD_OUT_SEED = 100  # The defaults were chosen on phantoms with lower seeds.
THIN_PHANTOMS = 20
SNR = 20
PHANTOMS = (  # seed, geometry, directions, b
    (100, "mixed", 15, 1000),
    (101, "mixed", 15, 3000),
    (104, "kissing", 15, 2000),
    (105, "fanning", 15, 2000),
    (106, "mixed", 6, 1500),
    (108, "mixed", (20, 40), (1000, 2500)),
)
FANNED = ((110, 1000), (111, 2500))  # seed and b of mixed bundles that fan by FAN_DEGREES, as a brain's do
FAN_DEGREES = 20
WITHOUT = {  # the pooling's tolerance, and the seed's recipe
    "Nothing left out": (TOLERANCE, RECIPE),
    "Pooling": (None, RECIPE),
    "The neighbours' support of an axis": (TOLERANCE, RECIPE._replace(passes=1, steps=RECIPE.passes * RECIPE.steps)),
    "The seed": (TOLERANCE, RECIPE._replace(steps=0)),
}


@dataclass(frozen=True)
class Case:
    name: str
    scan: MaskedScan
    truth: np.ndarray
    response: Response | None = None  # for the peers
    relative: float = 0.0
    phantom: Phantom | None = None


def public_cases(data: Path) -> Iterator[Case]:
    for subject in ("n15snr30", "n15snr10", "n06snr10"):
        scan = read_scan(data / f"isbi2012/sub-{subject}/dwi/sub-{subject}_dwi.nii.gz", "none")
        truth = load_peaks(data / "isbi2012/derivatives/reference/peaks.nii.gz")[0][scan.mask]
        yield Case(f"isbi2012 {subject}", scan, truth, ISBI_RESPONSE)
    for subject, size in (("slices", "n15"), ("slices", "n30"), ("crop", "n15"), ("crop", "n25")):
        stem = f"sub-{subject}/dwi/sub-{subject}"
        reference = data / "shortscan/derivatives/reference" / stem
        scan = read_scan(
            data / f"shortscan/{stem}_acq-{size}_dwi.nii.gz", f"{reference}_acq-{size}_desc-brain_mask.nii.gz"
        )
        truth = load_peaks(f"{reference}_model-msmtcsd_param-peaks_dwimap.nii.gz")[0][scan.mask]
        yield Case(f"shortscan {subject} {size}", scan, truth, relative=SHORTSCAN_THRESHOLD)


def phantom_cases() -> Iterator[Case]:
    for seed, geometry, directions, b in PHANTOMS:
        phantom = make_phantom(geometry, (28, 28, 6), seed=seed)
        scan = simulate_scan(phantom, even_scheme(directions, b, seed=seed), snr=SNR, seed=seed)
        name = f"{geometry}, {' + '.join(map(str, np.ravel(directions)))} at b={' + '.join(map(str, np.ravel(b)))}"
        yield Case(name, scan, phantom.peaks, phantom.response, phantom=phantom)
    for seed, b in FANNED:
        phantom = fanned(make_phantom("mixed", (28, 28, 6), seed=seed), FAN_DEGREES, np.random.default_rng(seed))
        scan = simulate_scan(phantom, even_scheme(15, b, seed=seed), snr=SNR, seed=seed)
        yield Case(f"mixed and fanned, 15 at b={b}", scan, phantom.peaks, phantom.response, phantom=phantom)


def our_peaks(case: Case, tolerance: float | None = TOLERANCE, recipe: Recipe = RECIPE) -> Peaks:
    calibration = calibrate(case.scan, compute=COMPUTE)
    pooling = Pooling(case.scan, calibration.noise_levels(len(case.scan)), None, tolerance, COMPUTE)
    return find_peaks(fit_fibres(case.scan, calibration, pooling, load_weights().arrays, COMPUTE, recipe)[0])


def best_summary(candidates: list[np.ndarray], case: Case) -> dict:
    summaries = [score_peaks(peaks, case.truth, relative=t).summary() for peaks in candidates for t in THRESHOLDS]
    return max(summaries, key=lambda summary: summary["success"])


def best_csd(case: Case) -> dict:
    scored, candidates = case.truth.any(axis=(1, 2)), []
    with tempfile.TemporaryDirectory() as folder:
        mrtrix = MRtrix(case.scan, Path(folder), COMPUTE.threads)
        if case.response is None:
            mrtrix.estimate_response()
        else:
            mrtrix.give_response(case.response, WHITE_S0 if case.phantom else float(np.median(case.scan.s0)))
        for algorithm in ("csd", "msmt_csd", "three_tissue")[: 2 + (len(case.scan.acquisition.shells) > 1)]:
            mrtrix.deconvolve(algorithm)
            candidates.append(mrtrix.peaks(scored))
    return best_summary(candidates, case)


def degrees_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the (n_voxels, j, k) angles between two sets of peaks; 90 where either is absent."""
    units = [v / np.maximum(np.linalg.norm(v, axis=2, keepdims=True), 1e-12) for v in (first, second)]
    return np.degrees(np.arccos(np.minimum(np.abs(np.einsum("vji,vki->vjk", *units)), 1)))


def cone_coverage(peaks: Peaks, truth: np.ndarray) -> float:
    """Return the percentage of peaks, in voxels with a true fibre, whose cone holds one."""
    nearest = degrees_between(peaks.vectors, truth).min(axis=2)
    counted = peaks.vectors.any(axis=2) & truth.any(axis=(1, 2))[:, None]
    return 100 * float(np.mean((nearest <= peaks.uncertainty)[counted]))


def two_scores(summary: dict) -> str:
    return f"{summary['success']:.1f} / {summary['nearest']:.1f}"


def public(data: Path) -> None:
    def row(case: Case) -> list[str]:
        peaks = our_peaks(case)
        ours = score_peaks(peaks.vectors, case.truth, relative=case.relative).summary()
        cells = [case.name, two_scores(ours), two_scores(best_csd(case))]
        if case.response is None:  # A brain, which has no true fibres for the cones, and on which RUMBA is slow.
            return [*cells, "", ""]
        rumba = best_summary([rumba_peaks(case.scan, case.response, case.truth.any(axis=(1, 2)))], case)
        return [*cells, two_scores(rumba), f"{cone_coverage(peaks, case.truth):.0f}"]

    header = ["Scan", "`sparsefod`", "CSD", "RUMBA-SD+TV", "Cone"]
    print_table("Public data: success % / nearest", header, map(row, public_cases(data)))


def phantoms(_: Path) -> None:
    def row(case: Case) -> list[str]:
        peaks = our_peaks(case)
        ours, cone = score_phantom(peaks.vectors, case.phantom), cone_coverage(peaks, case.truth)
        return [case.name, two_scores(ours), two_scores(best_csd(case)), f"{cone:.0f}", f"{ours['false_fibres']:.1f}"]

    header = ["Phantom", "`sparsefod`", "CSD", "Cone", "False"]
    print_table("Held-out phantoms: success % / nearest", header, map(row, phantom_cases()))


def thin(_: Path) -> None:
    def row(b: int) -> list[object]:
        kept, rivals = [], []
        for seed in range(HELD_OUT_SEED, HELD_OUT_SEED + THIN_PHANTOMS):
            phantom = make_phantom("thin", (24, 24, 6), seed=seed)
            scan = simulate_scan(phantom, even_scheme(15, b, seed=seed), snr=SNR, seed=seed)
            rows = phantom.thin.any(axis=1)
            found = our_peaks(Case("thin", scan, phantom.peaks)).vectors[rows]
            kept.extend(degrees_between(phantom.thin[rows, None], found).min(axis=2)[:, 0] < 20)
            others = np.sort(degrees_between(phantom.thin[rows, None], phantom.peaks[rows])[:, 0])[:, 1:]
            rivals.extend(others.min(axis=1, initial=90))
        kept, close = np.array(kept), np.array(rivals) < 45
        return [b, *(f"{100 * part.mean():.1f} of {len(part):,}" for part in (kept, kept[~close], kept[close]))]

    header = ["b", "All voxels", "No other fibre within 45 degrees", "Another within 45 degrees"]
    print_table(f"Thin bundles kept, % of voxels in {THIN_PHANTOMS} held-out phantoms", header, map(row, (1000, 3000)))


def ingredients(data: Path) -> None:
    cases = [case for case in public_cases(data) if case.name.endswith(("06snr10", "slices n15"))]
    cases += [case for case in phantom_cases() if case.name == "mixed, 15 at b=3000"]

    def cell(case: Case, changes: tuple) -> str:
        return two_scores(score_peaks(our_peaks(case, *changes).vectors, case.truth, relative=case.relative).summary())

    rows = ([name, *(cell(case, changes) for case in cases)] for name, changes in WITHOUT.items())
    print_table("Ingredients: success % / nearest", ["Left out", *(case.name for case in cases)], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (public, phantoms, thin, ingredients)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.data)
