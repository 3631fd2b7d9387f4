"""Measure one subject's report against ``dwi2fod csd``, and the group level on many subjects.

    python benchmarks/reports.py DATA/brains prisma        # on an idle machine; needs MRtrix3

The subject, which must have one scan, is fitted once. Its report is then made again in a new process, imports included.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_sparsefod.cli import app
from bids_sparsefod.io.derivatives.records import Record, read_records, write_record

THREADS = "2"
FAILED_EVERY, MISSING_EVERY = 50, 125
WORK_FILES = {
    "sidecar_file": "sidecar.json",
    "maps_file": "maps.arrays",
    "scan_file": "scan.arrays",
    "calibration_file": "calibration.arrays",
    "b0_file": "b0.nii",
}


def peak_memory_mb() -> float:
    """Read the kernel's own figure, because ``ru_maxrss`` starts at that of the parent process."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def report_alone(folder: Path) -> None:
    """Run the report's two steps on a finished run, and print what they add to a process that has loaded Nipype."""
    import bids_sparsefod.interfaces.base  # noqa: F401

    (record,) = read_records(folder / "out")
    inputs = {name: str(next((folder / "work").rglob(file))) for name, file in WORK_FILES.items()}
    memory, wall, cpu = peak_memory_mb(), time.perf_counter(), time.process_time()
    from bids_sparsefod.interfaces.report import DrawFigures, SubjectReport
    from bids_sparsefod.reports.figures.pieces import piece_path

    DrawFigures(out_file=str(piece_path(folder / "out", record.stem, record.method)), **inputs).run()
    page = SubjectReport(output_dir=str(folder / "out"), subject=record.subject).run().outputs.out_file
    used = {
        "seconds": time.perf_counter() - wall,
        "cpu": time.process_time() - cpu,
        "memory": peak_memory_mb() - memory,
    }
    print(json.dumps(used | {"size": Path(page).stat().st_size / 1e6}))


def time_csd(dataset: Path, record: Record, folder: Path) -> float:
    """Return the seconds that ``dwi2fod csd`` takes on the same voxels."""
    dwi = dataset / record.source
    stem = str(dwi).partition(".nii")[0]
    (mask,) = (folder / "out").rglob("*_desc-brain_mask.nii.gz")
    common = ["-fslgrad", f"{stem}.bvec", f"{stem}.bval", "-mask", mask, "-nthreads", THREADS, "-quiet"]
    subprocess.run(["dwi2response", "fa", dwi, "response.txt", *common], cwd=folder, check=True)
    start = time.perf_counter()
    subprocess.run(["dwi2fod", "csd", dwi, "response.txt", "fod.mif", "-lmax", "8", *common], cwd=folder, check=True)
    return time.perf_counter() - start


def write_study(record: Record, folder: Path, size: int) -> None:
    """Copy one result to many subjects, with empty images and a varied SNR. Some fail and some are never run."""
    generator = np.random.default_rng(0)
    (folder / "study").mkdir()
    (folder / "study/dataset_description.json").write_text('{"Name": "Copies", "BIDSVersion": "1.10.0"}')
    for number in range(1, size + 1):
        label = f"{number:04}"
        paths = [folder / f"study/sub-{label}/dwi/sub-{label}_dwi.{tail}" for tail in ("nii.gz", "bval", "bvec")]
        copy = replace(record, subject=label, stem=f"sub-{label}", outputs={})
        if number % FAILED_EVERY == 1:
            write_record(replace(copy, status="failed", error="A made-up failure.", sidecar={}), folder / "group")
        elif number % MISSING_EVERY:
            outputs = {name.replace(f"sub-{record.subject}", f"sub-{label}"): 0 for name in record.outputs}
            calibration = record.sidecar["Calibration"]
            sidecar = record.sidecar | {
                "Calibration": calibration | {"SNR": calibration["SNR"] * generator.lognormal(0, 0.15)}
            }
            write_record(replace(copy, outputs=outputs, sidecar=sidecar), folder / "group")
            paths += [folder / "group" / name for name in (*outputs, f"sub-{label}.html")]
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()


def time_group(folder: Path) -> tuple[float, float]:
    """Return the seconds and CPU seconds of the whole group command."""
    command = [Path(sys.executable).with_name(app.PROGRAM), folder / "study", folder / "group", "group"]
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def measure(arguments: argparse.Namespace, folder: Path) -> None:
    dataset = arguments.dataset.absolute()
    flags = ["--participant-label", arguments.subject, "--nprocs", THREADS, "-w", str(folder / "work")]
    if code := app.main([str(dataset), str(folder / "out"), "participant", *flags]):
        sys.exit(code)
    (record,) = read_records(folder / "out")
    alone = [
        sys.executable,
        "-c",
        "import pathlib, reports, sys; reports.report_alone(pathlib.Path(sys.argv[1]))",
        folder,
    ]
    report = json.loads(subprocess.check_output(alone, cwd=Path(__file__).parent).splitlines()[-1])
    write_study(record, folder, arguments.subjects)
    group, group_cpu = time_group(folder)

    print(f"\nReport: {report['seconds']:.2f} s ({report['cpu']:.2f} s of CPU)")
    print(f"Memory added: {report['memory']:.0f} MB\nPage: {report['size']:.2f} MB")
    print(f"Group level, {arguments.subjects} subjects: {group:.1f} s ({group_cpu:.1f} s of CPU)")
    if not arguments.no_peer:
        csd = time_csd(dataset, record, folder)
        print(f"dwi2fod csd on {THREADS} threads: {csd:.1f} s; the report takes {report['seconds'] / csd:.3f} of that")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", type=Path, help="a BIDS dataset")
    parser.add_argument("subject", help="the label of a subject with one single-shell scan")
    parser.add_argument("--subjects", type=int, default=500, help="the size of the study (default: %(default)s)")
    parser.add_argument("--no-peer", action="store_true", help="do not run MRtrix3")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure(arguments, Path(folder))


if __name__ == "__main__":
    main()
