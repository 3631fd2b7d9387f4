"""Measure what a cluster run depends on: start-up, scaling over subjects, cost per subject, and shared folders.

    python benchmarks/cluster.py DATA/brains prisma        # on an idle Linux machine with two cores or more

Every figure is of the whole default command, in a new process, with its kernels compiled already. NumPy is not
imported here, because a child's peak memory starts at that of its parent.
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
from pathlib import Path
from typing import NamedTuple

PROGRAMS = Path(sys.executable).parent
LARGE_DATASET, COHORT, JOBS_AT_ONCE = 5_000, 50_000, 8


class Cost(NamedTuple):
    wall_seconds: float
    core_seconds: float
    memory_mb: float


def copy_subject(source: Path, label: str, target: Path, count: int) -> Path:
    """Make a dataset in which subjects 0, 1, ... are all links to the files of one subject."""
    target.mkdir()
    for path in source.glob("*.*"):
        if path.is_file() and path.stem != "participants":
            shutil.copyfile(path, target / path.name)
    files = [path for path in (source / f"sub-{label}").rglob("*") if path.is_file()]
    for number in range(count):
        for path in files:
            link = target / str(path.relative_to(source)).replace(f"sub-{label}", f"sub-{number}")
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path.resolve())
    (target / "participants.tsv").write_text("participant_id\n" + "".join(f"sub-{n}\n" for n in range(count)))
    return target


def start(dataset: Path, output: Path, *flags: object, cores: int) -> subprocess.Popen:
    """Start the app on some cores. It has to find out by itself how many."""
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    command = ["taskset", "-c", allowed, PROGRAMS / "bids-sparsefod", dataset, output, "participant", *map(str, flags)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def measure(dataset: Path, output: Path, *flags: object, cores: int = 1) -> Cost:
    shutil.rmtree(output, ignore_errors=True)
    began = time.perf_counter()
    process = start(dataset, output, *flags, cores=cores)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {' '.join(map(str, process.args))}")
    return Cost(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def medians(rounds: list[tuple[Cost, Cost]]) -> list[Cost]:
    """Return the median cost of each of two commands that took turns."""
    return [Cost(*map(statistics.median, zip(*costs, strict=True))) for costs in zip(*rounds, strict=True)]


def compare_start_up(folder: Path, repeats: int) -> None:
    """Time a subject so small that the run is all start-up."""
    tiny = folder / "tiny"
    simulate = [PROGRAMS / "sparsefod", "simulate", tiny, "--shape", "10", "10", "4", "--head", "none"]
    subprocess.run(simulate, stdout=subprocess.DEVNULL, check=True)
    datasets = [copy_subject(tiny, "01", folder / f"tiny-{count}", count) for count in (1, LARGE_DATASET)]
    flags = (folder / "out", "--participant-label", 0, "--mask", "none")
    measure(datasets[0], *flags)  # compiles the kernels
    alone, among = medians([(measure(datasets[0], *flags), measure(datasets[1], *flags)) for _ in range(repeats)])
    print(
        f"A tiny subject: {alone.wall_seconds:.2f} s alone, {among.wall_seconds:.2f} s among {LARGE_DATASET:,}; "
        f"difference {among.wall_seconds - alone.wall_seconds:+.2f} s (target: within 2 s)"
    )


def compare_cores(dataset: Path, folder: Path, repeats: int) -> None:
    """Leave the results of the run on one core in ``folder / "one"``."""
    first, both = (folder / "one", "--participant-label", 0), (folder / "two", "--participant-label", 0, 1)
    one, two = medians([(measure(dataset, *first), measure(dataset, *both, cores=2)) for _ in range(repeats)])
    print(
        f"One subject on one core: {one.wall_seconds:.1f} s; two on two: {two.wall_seconds:.1f} s; "
        f"ratio {two.wall_seconds / one.wall_seconds:.2f} (target: at most 1.2)"
    )
    size_mb = sum(path.stat().st_size for path in (folder / "one").rglob("*") if path.is_file()) / 2**20
    print(
        f"Per subject: {one.core_seconds:.1f} core-seconds, {one.memory_mb:.0f} MB of memory, {size_mb:.1f} MB written"
    )
    print(
        f"Estimate for {COHORT:,} such subjects: {COHORT * one.core_seconds / 3600:,.0f} core-hours, "
        f"{COHORT * size_mb / 1024:,.0f} GB written"
    )


def images(output: Path, subject: int) -> dict[str, bytes]:
    paths = (output / f"sub-{subject}").rglob("*.nii.gz")
    return {path.name.removeprefix(f"sub-{subject}"): path.read_bytes() for path in paths}


def share_folders(dataset: Path, folder: Path) -> bool:
    """Start jobs at once, a subject each, and return whether all went as the run on its own did."""
    output, alone = folder / "shared", images(folder / "one", 0)
    flags = ("-w", folder / "work", "--bids-database-dir", folder / "index", "--participant-label")
    jobs = [start(dataset, output, *flags, subject, cores=2) for subject in range(JOBS_AT_ONCE)]
    succeeded = sum(job.wait() == 0 for job in jobs)
    identical = sum(images(output, subject) == alone != {} for subject in range(JOBS_AT_ONCE))
    verdict = subprocess.run([PROGRAMS / "bids-validator-deno", output, "--format", "json"], capture_output=True)
    errors = sum(issue["severity"] == "error" for issue in json.loads(verdict.stdout)["issues"]["issues"])
    print(
        f"{JOBS_AT_ONCE} jobs at once into one output, work and database folder: {succeeded} succeeded, "
        f"{identical} with the bytes of a run on its own, {errors} validator errors"
    )
    return succeeded == identical == JOBS_AT_ONCE and errors == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("subject", help='a label, without "sub-"')
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        compare_start_up(folder, arguments.repeats)
        copies = copy_subject(arguments.dataset, arguments.subject, folder / "copies", JOBS_AT_ONCE)
        compare_cores(copies, folder, arguments.repeats)
        return 0 if share_folders(copies, folder) else 1


if __name__ == "__main__":
    sys.exit(main())
