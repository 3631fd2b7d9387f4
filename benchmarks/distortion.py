"""Measure the correction of susceptibility distortion, beside PyHySCO. The part `speed` needs an idle machine.

python benchmarks/distortion.py DATA [head] [fields] [speed] [--pyhysco COMMAND] [--beside BIN]
python benchmarks/distortion.py DATASET simulated
"""

import argparse
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from common import print_table
from scipy import ndimage

from bids_sparsefod.io.dwi.phase_encoding import read_encoding
from bids_sparsefod.preparation.geometry.field.estimation import field_from_pair
from bids_sparsefod.preparation.geometry.field.images import Image
from bids_sparsefod.preparation.geometry.registration.pyramid import centred
from bids_sparsefod.solvers.kernels.compute import SERIAL

PROGRAMS = Path(sys.executable).parent
RUNS = {"AP": "raw/sub-eddy/dwi/sub-eddy_dwi", "PA": "pairs/siemens_dir-PA_dwi"}
SCORES = ("ACC", "Worst tenth", "FA correlation", "90th percentile of FA")
WHITE_FA, BLOCK_MM, THREADS, REPEATS = 0.3, 15, 2, 7
# The interface alone in a new process, so that its time includes the imports, as PyHySCO's does.
FIELD_ALONE = """
import sys
from bids_sparsefod.interfaces import CheckScan, EstimateField
dwi, bval, bvec, epi = sys.argv[1:]
checked = CheckScan(dwi_file=dwi, bval_file=bval, bvec_file=bvec, fieldmap_files=[epi]).run().outputs.checked_file
assert EstimateField(checked_file=checked, num_threads=2).run().outputs.fieldmap_file
"""


def timed(command: Sequence[object], folder: Path) -> tuple[float, float]:
    """Run a command in a folder, and return its seconds by the clock and of CPU."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run([str(word) for word in command], cwd=folder, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def scan_files(stem: Path) -> list[str]:
    return [f"{stem}{extension}" for extension in (".nii.gz", ".bval", ".bvec")]


def fit_command(data: Path, way: str, output: Path, *flags: object, programs: Path = PROGRAMS) -> list[object]:
    return [
        programs / "sparsefod",
        "fit",
        *scan_files(data / RUNS[way]),
        output,
        "--nprocs",
        THREADS,
        "--force",
        *flags,
    ]


def first_volume(data: Path, way: str, folder: Path) -> Path:
    """Write a run's b=0 alone, with its sidecar."""
    path = folder / f"dir-{way}_epi.nii.gz"
    nib.save(nib.load(f"{data / RUNS[way]}.nii.gz").slicer[..., 0], path)
    shutil.copyfile(f"{data / RUNS[way]}.json", folder / f"dir-{way}_epi.json")
    return path


def agreement(folders: Sequence[Path]) -> list[str]:
    """Return two fits' angular correlation, overall and at its worst, and their FA's correlation and top."""

    def read(param: str) -> list[nib.Nifti1Image]:
        return [nib.load(next(folder.glob(f"*_param-{param}_dwimap.nii.gz"))) for folder in folders]

    fa = np.stack([image.get_fdata() for image in read("fa")])
    both = fa.min(axis=0) > 0
    white = both & (fa.mean(axis=0) > WHITE_FA)
    shapes = [image.get_fdata(dtype=np.float32)[white][:, 1:] for image in read("fod")]
    correlations = np.vecdot(*(each / np.linalg.norm(each, axis=1, keepdims=True).clip(1e-12) for each in shapes))
    corners = (np.argwhere(white) * read("fa")[0].header.get_zooms() // BLOCK_MM).astype(int)
    blocks = np.ravel_multi_index(corners.T, white.shape)
    local = np.sort(ndimage.mean(correlations, blocks, blocks))
    scores = correlations.mean(), local[: len(local) // 10].mean(), np.corrcoef(fa[:, both])[0, 1]
    return [f"{score:.3f}" for score in (*scores, np.quantile(fa[:, both], 0.9, axis=1).mean())]


def head(data: Path, folder: Path, _: argparse.Namespace) -> None:
    """One head's two runs. Their weighted volumes play no part in the field, so their agreement is a fair test."""
    rows, measured = [], [data / f"pairs/siemens_{name}.nii.gz" for name in ("phasediff", "magnitude1")]
    for name in ("None", "Reversed b=0", "Phase difference"):
        for way in RUNS:
            files = {"Reversed b=0": [first_volume(data, way[::-1], folder)], "Phase difference": measured}.get(name)
            flags = ("--export", "tensor", *(["--fieldmap", *files] if files else []))
            timed(fit_command(data, way, folder / way, *flags), folder)
        rows.append([name, *agreement([folder / way for way in RUNS])])
    print_table("AP against PA", ["Field map", *SCORES], rows)


def simulated(dataset: Path, folder: Path, _: argparse.Namespace) -> None:
    """Hold each subject of a BIDS dataset of one simulated head against sub-true, which has no distortion."""
    timed([PROGRAMS / "bids-sparsefod", dataset, folder / "all", "participant", "--export", "tensor"], folder)
    true, subjects = folder / "all/sub-true/dwi", sorted(folder.glob("all/sub-*/dwi"))
    rows = ([each.parent.name, *agreement([each, true])] for each in subjects if each != true)
    print_table("Against no distortion", ["Subject", *SCORES], rows)


def read_image(path: Path) -> Image:
    image = nib.load(path)
    return Image(image.get_fdata(dtype=np.float32), centred(image.affine, image.shape))


def shift_of(paths: Sequence[Path], pyhysco: str | None, folder: Path) -> Image:
    """Return the first image's shift in mm along its own polarity: by PyHySCO if that is given, or else by us."""
    first, second = map(read_image, paths)
    own, other = map(read_encoding, paths)
    if pyhysco is None:
        return Image(field_from_pair((first, second), (own, other), SERIAL).shift, first.affine)
    timed([pyhysco, *paths, own.axis + 1, "--output_dir", f"{folder}/", "--correction", "jac"], folder)
    # It gives the shift up the axis, on the faces between voxels.
    faces = np.moveaxis(nib.load(folder / "-EstFieldMap.nii.gz").get_fdata(dtype=np.float32), own.axis, 0)
    return Image(np.moveaxis(faces[1:] + faces[:-1], 0, own.axis) * own.sign / 2, first.affine)


def correlation_after(paths: Sequence[Path], shift: Image) -> float:
    images = [read_image(path) for path in paths]
    blurred = ndimage.gaussian_filter(images[0].values + images[1].values, 2)
    corrected = [
        image.corrected(shift, read_encoding(path).direction) for image, path in zip(images, paths, strict=True)
    ]
    return float(np.corrcoef([each.values[blurred > blurred.mean()] for each in corrected])[0, 1])


def fields(data: Path, folder: Path, arguments: argparse.Namespace) -> None:
    """A field on images that it has not seen, and one phantom's field from two axes."""
    first, second = ([data / f"pairs/ge_dir-{way}_run-{run}_epi.nii.gz" for way in RUNS] for run in (1, 2))
    phantom = [[data / f"pairs/phantom_dir-{way}_epi.nii.gz" for way in ways] for ways in (("AP", "PA"), ("LR", "RL"))]
    images = [read_image(path).values for pair in phantom for path in pair]
    inside = ndimage.binary_erosion(np.all([each > each.mean() for each in images], axis=0))
    still = Image(0 * read_image(first[0]).values, read_image(first[0]).affine)
    rows = [["None", f"{correlation_after(second, still):.3f}", "", "", ""]]
    for name, pyhysco in [("Ours", None)] + [("PyHySCO", arguments.pyhysco)] * bool(arguments.pyhysco):
        hertz = [
            shift_of(pair, pyhysco, folder).values[inside] / read_encoding(pair[0]).mm_per_hertz for pair in phantom
        ]
        apart = np.sqrt(np.mean(np.square(hertz[0] - hertz[1])))
        unseen = correlation_after(second, shift_of(first, pyhysco, folder))
        rows.append([name, f"{unseen:.3f}", f"{np.corrcoef(hertz)[0, 1]:.3f}", f"{apart:.1f}", f"{np.std(hertz):.0f}"])
    header = ["Field", "GE's second pair", "Phantom's axes: correlation", "RMS difference, Hz", "SD of the field, Hz"]
    print_table("Fields", header, rows)


def speed(data: Path, folder: Path, arguments: argparse.Namespace) -> None:
    epis = [first_volume(data, way, folder) for way in RUNS]
    phase = [data / f"pairs/siemens_{name}.nii.gz" for name in ("phasediff", "magnitude1")]
    commands = {
        "The field alone": [sys.executable, "-c", FIELD_ALONE, *scan_files(data / RUNS["AP"]), epis[1]],
        "No field map": fit_command(data, "AP", folder / "out"),
        "With a reversed b=0": fit_command(data, "AP", folder / "out", "--fieldmap", epis[1]),
        "With a phase difference": fit_command(data, "AP", folder / "out", "--fieldmap", *phase),
    }
    if arguments.pyhysco:
        commands["PyHySCO"] = [arguments.pyhysco, *epis, 2, "--output_dir", f"{folder}/", "--correction", "jac"]
    if arguments.beside:
        commands["No field map, other release"] = fit_command(data, "AP", folder / "other", programs=arguments.beside)
    # The commands take turns, and the first round compiles the kernels.
    rounds = [[timed(command, folder) for command in commands.values()] for _ in range(REPEATS + 1)][1:]
    medians = [[statistics.median(each) for each in zip(*runs, strict=True)] for runs in zip(*rounds, strict=True)]
    rows = [[name, f"{wall:.2f}", f"{cpu:.2f}"] for name, (wall, cpu) in zip(commands, medians, strict=True)]
    print_table(f"The AP run, medians of {REPEATS}", ["Command", "Seconds", "CPU seconds"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (head, fields, speed, simulated)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default the first three"
    )
    parser.add_argument("--pyhysco", metavar="COMMAND", help="the path of PyHySCO's command, in its own environment")
    parser.add_argument("--beside", type=Path, metavar="BIN", help="another release's commands, as an absolute path")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts or list(parts)[:3]:
            parts[name](arguments.data.absolute(), Path(scratch), arguments)
