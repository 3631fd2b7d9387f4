"""Time the fibre methods and the whole command beside MRtrix3, and at HCP size. Needs an idle Linux machine.

python benchmarks/speed.py DATA [command] [methods] [large] [moving] [distorted] [--beside BIN]
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from common import print_table, read_scan, seconds
from peers import MRtrix
from threadpoolctl import threadpool_limits

from bids_sparsefod.evaluation.metrics import score_peaks, signal_nmse
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.io.dwi.gradients import write_gradients
from bids_sparsefod.io.files.nifti_writer import save_volumes
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.model.fibres.peaks import find_peaks
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.model.tensor import design_matrix, fit_tensors
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.preparation.geometry.interpolation import indices_of, linear
from bids_sparsefod.preparation.geometry.registration.pyramid import centred
from bids_sparsefod.preparation.geometry.rigid import rigid_matrices
from bids_sparsefod.solvers.kernels.compute import Compute

THREADS, REPEATS = 2, 3
PROGRAMS = Path(sys.executable).parent
PRISMA = "brains/sub-prisma/dwi/sub-prisma_dwi.nii.gz"
HCP_SHAPE, HCP_AFFINE = (145, 174, 145), np.diag([1.25, 1.25, 1.25, 1])
MOVING_SNR, MOVING_MM, MOVING_RADIANS = 30, 1.0, np.radians(1)  # standard deviations along and round each axis
BUMP_MM, BUMP_AT, BUMP_WIDTH = 8.0, np.array([72, 120, 55]), 25  # its place and width are in voxels
LARGE_GRID = "--shape 145 174 145 --voxel-size 1.25 --head 0.75"
LARGE_SCHEME = "--bvals 1000 2000 3000 --directions 90 --n-b0 18"


def median_seconds(task: Callable[[], object], repeats: int = REPEATS) -> float:
    return statistics.median(seconds(task) for _ in range(repeats))


def fit_seconds(name: str, scan: MaskedScan, repeats: int) -> float:
    """Time a fit with its peaks, after a small one that loads the kernels."""
    method, calibration, compute = METHODS[name], calibrate(scan), Compute(THREADS)
    dictionary = build_dictionary(scan.acquisition, calibration.response)
    reconstruct(simulate_scan(make_phantom(shape=(8, 8, 2)), even_scheme()), method, method.settings()).peaks  # noqa: B018
    return median_seconds(
        lambda: find_peaks(method.fit(scan, calibration, dictionary, method.settings(), compute), compute), repeats
    )


def run_command(program: str | Path, *arguments: object, **environment: str) -> tuple[float, float]:
    """Return a command's seconds and peak memory in GB, which GNU time reads free of this process's own.

    A program that is given by its path is another installation's, and must not find this one's code.
    """
    if isinstance(program, Path):
        environment["PYTHONPATH"] = ""
    start = time.perf_counter()
    command = ["time", "--format=%M", PROGRAMS / program, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment)
    return time.perf_counter() - start, int(result.stderr.split()[-1]) * 1024 / 1e9


def methods(data: Path, folder: Path) -> None:
    scan = read_scan(data / PRISMA)
    mrtrix = MRtrix(scan, folder, THREADS)
    mrtrix.give_response(calibrate(scan).response, float(statistics.median(scan.s0)))
    csd = median_seconds(mrtrix.deconvolve)
    both = csd + seconds(lambda: mrtrix.run("sh2peaks fod.nii peaks.nii -mask mask.nii"))
    times = {"`dwi2fod csd -lmax 8`": csd, "`dwi2fod`, then `sh2peaks`": both}
    times["Noise and response"] = median_seconds(lambda: calibrate(scan, compute=Compute(THREADS)))
    for name in (name for name, method in METHODS.items() if method.family == "fibres"):
        times[f"`{name}` fit and peaks"] = fit_seconds(
            name, scan, repeats=REPEATS if name in ("nnls", DEFAULT_METHOD) else 1
        )
    ours = reconstruct(scan, METHODS[DEFAULT_METHOD], METHODS[DEFAULT_METHOD].settings(), compute=Compute(THREADS))
    theirs, predicted = mrtrix.read_vectors("peaks.nii"), ours.predict(scan.acquisition) * scan.s0[:, None]
    times["Scoring with every metric"] = median_seconds(
        lambda: (
            score_peaks(ours.peaks, theirs, compute=Compute(THREADS)).summary(),
            signal_nmse(predicted, scan.signal),
        )
    )
    rows = [[name, f"{value:.2f}", f"{value / csd:.3f}"] for name, value in times.items()]
    print_table(f"sub-prisma, {len(scan):,} voxels, {THREADS} threads", ["Step", "Seconds", "Over `dwi2fod`"], rows)


def beside_csd(dwi: Path, folder: Path) -> tuple[object, ...]:
    """Time the whole default command and ``dwi2fod`` in turn. Return the command."""
    scan, stem = read_scan(dwi), str(dwi).partition(".nii")[0]
    mrtrix = MRtrix(scan, folder, THREADS)
    mrtrix.give_response(calibrate(scan).response, float(statistics.median(scan.s0)))
    app = ("sparsefod", "fit", dwi, f"{stem}.bval", f"{stem}.bvec", folder / "out", "--nprocs", THREADS, "--force")
    run_command(*app)  # Compiles the kernels, if they are not yet.
    runs = [(seconds(mrtrix.deconvolve), *run_command(*app)) for _ in range(REPEATS)]
    csd, wall, memory = map(statistics.median, zip(*runs, strict=True))
    row = [f"{len(scan):,}", f"{csd:.1f}", f"{wall:.1f}", f"{wall / csd:.2f}", f"{memory:.2f}"]
    print_table(dwi.name, ["Voxels", "`dwi2fod`, s", "Whole command, s", "Ratio", "Peak GB"], [row])
    return app


def command(data: Path, folder: Path) -> None:
    from nipype.utils.filemanip import loadpkl

    app = beside_csd(data / PRISMA, folder)
    wall = run_command(*app, "--work-dir", folder / "work")[0]
    steps = {path.parent.name: loadpkl(path).runtime.duration for path in (folder / "work").rglob("result_*.pklz")}
    steps["Imports, checks and Nipype"] = wall - sum(steps.values())
    rows = [[name, f"{100 * steps[name] / wall:.0f}"] for name in sorted(steps, key=steps.get, reverse=True)]
    print_table("Stages", ["Step", "% of the command"], rows)
    first = run_command(*app, NUMBA_CACHE_DIR=str(folder / "empty-cache"))[0]
    print_table("The first run", ["Seconds spent compiling"], [[f"{first - wall:.0f}"]])


def beside_other(dataset: Path, beside: Path | None, *flags: object) -> None:
    """Time the default command once, and then that of the installation in the folder ``beside``."""
    programs: list[str | Path] = ["bids-sparsefod", *([beside.absolute() / "bids-sparsefod"] if beside else [])]
    small, rows = dataset.with_name("small"), []
    if not small.exists():
        run_command("sparsefod", "simulate", small, *LARGE_SCHEME.split())
    for index, program in enumerate(programs):
        out = dataset.with_name(f"{dataset.name}-out-{index}")
        run_command(program, small, f"{out}-small", "participant")  # Compiles the kernels, if they are not yet.
        wall, memory = run_command(program, dataset, out, "participant", "--nprocs", THREADS, "--force", *flags)
        estimates = json.loads(next(out.rglob("*_param-fod_dwimap.json")).read_text())["Input"]
        outcome = ", ".join(estimates.get(key, {}).get("Outcome", "n/a") for key in ("Motion", "Distortion"))
        rows.append([program, f"{estimates['MaskVoxels']:,}", outcome, f"{wall:.0f}", f"{memory:.2f}"])
    print_table(f"HCP size, {dataset.name}", ["Command", "Voxels", "Motion, distortion", "Seconds", "Peak GB"], rows)


def large(_: Path, folder: Path, beside: Path | None = None) -> None:
    run_command("sparsefod", "simulate", folder / "still", *LARGE_GRID.split(), *LARGE_SCHEME.split())
    beside_other(folder / "still", beside, "-d", folder / "still/derivatives/truth")


def write_moving_head(data: Path, dataset: Path, shift_mm: float = 0) -> None:
    """Scan sub-prisma's tensors at HCP's size and with its scheme, turning and shifting the head in every volume.

    With ``shift_mm``, a bump of that height distorts the volumes along j, and a reversed b=0 is written too.
    """
    head, generator = read_scan(data / PRISMA, "none"), np.random.default_rng(0)
    scheme, tensors = even_scheme(90, (1000, 2000, 3000), n_b0=18), fit_tensors(head.signal, head.acquisition)
    noise = np.median(read_scan(data / PRISMA).s0) / MOVING_SNR
    old, new = (centred(*grid) for grid in ((head.affine, head.mask.shape), (HCP_AFFINE, HCP_SHAPE)))
    points = indices_of(np.ones(HCP_SHAPE, bool))

    bump = shift_mm / HCP_AFFINE[1, 1] * np.exp(-np.square((points - BUMP_AT) / BUMP_WIDTH).sum(axis=1))
    slope = np.gradient(bump.reshape(HCP_SHAPE), axis=1)

    def scan(weighting: np.ndarray, polarity: int = 1) -> np.ndarray:
        still = unmask(head.s0 * np.exp(-np.maximum(tensors @ weighting, 0)), head.mask)
        pose = rigid_matrices(generator.normal(size=6) * np.repeat([MOVING_MM, MOVING_RADIANS], 3))
        origins = points - np.outer(bump, [0, polarity, 0]) if shift_mm else points
        moved = np.nan_to_num(linear(still, np.linalg.solve(old, pose @ new), origins)).reshape(HCP_SHAPE)
        moved *= 1 - polarity * slope
        real, imaginary = noise * generator.standard_normal((2, *HCP_SHAPE), np.float32)
        return np.hypot(moved + real, imaginary).round()

    stem = dataset / "sub-01/dwi/sub-01_dwi"
    save_volumes(map(scan, design_matrix(scheme)), (*HCP_SHAPE, len(scheme)), HCP_AFFINE, f"{stem}.nii.gz")
    write_gradients(scheme, HCP_AFFINE, f"{stem}.bval", f"{stem}.bvec")
    shutil.copy(data / "brains/dataset_description.json", dataset)
    if shift_mm:
        epi = dataset / "sub-01/fmap/sub-01_dir-AP_epi"
        save_volumes([scan(np.zeros(6), -1)], HCP_SHAPE, HCP_AFFINE, f"{epi}.nii.gz")
        for name, way in ((stem, "j"), (epi, "j-")):
            keys = {"PhaseEncodingDirection": way, "B0FieldIdentifier": "pair", "B0FieldSource": "pair"}
            Path(f"{name}.json").write_text(json.dumps(keys))


def moving(data: Path, folder: Path, beside: Path | None = None) -> None:
    write_moving_head(data, folder / "moving")
    beside_other(folder / "moving", beside)


def distorted(data: Path, folder: Path) -> None:
    write_moving_head(data, folder / "distorted", BUMP_MM)
    beside_other(folder / "distorted", None)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (command, methods, large, moving, distorted)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--beside", type=Path, metavar="BIN", help="another installation's commands, for HCP size")
    arguments = parser.parse_args()
    parts |= {name: partial(parts[name], beside=arguments.beside) for name in ("large", "moving")}
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        for name in arguments.parts or parts:
            parts[name](arguments.data, Path(scratch))
