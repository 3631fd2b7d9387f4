"""The recipes in workflows/, on a real Slurm. Each has to give the bytes of a local run."""

import csv
import json
import os
import shutil
import sys
from collections import Counter

import pytest
from app_runs import make_dataset, result_bytes, run, scan_path, validator_errors
from private_slurm import PROGRAMS, Slurm, private_slurm
from source_files import ROOT

from bids_sparsefod.io.derivatives.records import read_records

pytestmark = pytest.mark.cluster

RECIPES = ROOT / "workflows"
ARRAY = RECIPES / "slurm_array.sh"
SUBJECTS = ("01", "02", "03")
FLAGS = ("--mask", "none")

# Stands in for Apptainer, which Debian 12 lacks: notes its arguments, and runs the app on those after the image.
APPTAINER = f"""#!{sys.executable}
import json, os, sys
with open(sys.argv[0] + ".calls", "a") as calls:
    print(json.dumps(sys.argv[1:]), file=calls)
image = next(index for index, word in enumerate(sys.argv) if word.endswith(".sif"))
os.execvp("bids-sparsefod", ["bids-sparsefod", *sys.argv[image + 1 :]])
"""


@pytest.fixture(scope="module")
def slurm(require):
    for program in (*PROGRAMS, "bids-sparsefod"):
        require(program)
    with private_slurm() as running:
        yield running


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return make_dataset(tmp_path_factory.mktemp("slurm") / "a study", SUBJECTS)


@pytest.fixture(scope="module")
def local(dataset):
    assert run(dataset, dataset.parent / "local") == 0
    results = result_bytes(dataset.parent / "local")
    assert len({content for name, content in results.items() if name.endswith("peaks_dwimap.nii.gz")}) == len(SUBJECTS)
    return results


def run_to_the_end(slurm, *command, **options):
    """Run a command, wait for the jobs that it submits, and return their states, names, CPUs and memory."""
    earlier = slurm.jobs()
    slurm.run(*command, **options)
    slurm.wait()
    return [job for number, job in slurm.jobs().items() if number not in earlier]


def only(results, *subjects):
    return {name: content for name, content in results.items() if name.split("/")[0][4:] in subjects}


def group_subjects(output):
    with (output / "group_metrics.tsv").open() as table:
        return tuple(row["participant_id"].removeprefix("sub-") for row in csv.DictReader(table, delimiter="\t"))


def test_the_array_runs_a_task_for_each_subject_and_then_the_group(slurm, dataset, local, tmp_path, require):
    output = tmp_path / "the results"
    shared = ("-w", tmp_path / "work", "--bids-database-dir", tmp_path / "index")
    jobs = run_to_the_end(slurm, ARRAY, dataset, output, *FLAGS, *shared, cwd=tmp_path)

    assert Counter(job[:2] for job in jobs) == {("COMPLETED", "sparsefod"): 3, ("COMPLETED", "sparsefod-group"): 1}
    assert result_bytes(output) == local
    assert group_subjects(output) == SUBJECTS
    assert validator_errors(require("bids-validator-deno"), output) == []
    logs = [path.read_bytes() for path in tmp_path.glob("sparsefod-jobs.*/*_*.log")]
    assert [b"with 1 thread each" in log for log in logs] == [True] * 3  # the job's CPUs, not the node's
    assert not any(b"\r" in log or b"\x1b" in log for log in logs)


def test_the_array_with_an_image_and_a_bad_subject(slurm, dataset, local, tmp_path):
    broken, output, image = tmp_path / "broken", tmp_path / "out", tmp_path / "app.sif"
    shutil.copytree(dataset, broken)
    scan_path(broken, "03", ".bval").write_text("0 1000\n")
    image.touch()
    (tmp_path / "apptainer").write_text(APPTAINER)
    (tmp_path / "apptainer").chmod(0o755)
    (tmp_path / "subjects.txt").write_text("sub-03\r\n\r\n01\r\n02")
    with_apptainer = Slurm(slurm.environment | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"})

    options = ("-i", "app.sif", "-s", "subjects.txt", "-n", 2, "-o", "--mem-per-cpu=1500M --cpus-per-task=2")
    jobs = run_to_the_end(with_apptainer, ARRAY, *options, "broken", "out", *FLAGS, cwd=tmp_path)

    assert sorted(job[0] for job in jobs) == ["COMPLETED", "COMPLETED", "FAILED"]
    assert group_subjects(output) == ("01", "02")
    assert "sub-03" in next(tmp_path.glob("sparsefod-jobs.*/group.log")).read_text()
    assert result_bytes(output) == only(local, "01", "02")
    calls = [json.loads(line) for line in (tmp_path / "apptainer.calls").read_text().splitlines()]
    expected = f"run --cleanenv --bind {broken}:{broken}:ro --bind {output} {image} {broken} {output} participant"
    assert [*expected.split(), "--nprocs", "2", "--mem-mb", "3000", *FLAGS, "--participant-label", "01", "02"] in calls


@pytest.mark.parametrize(
    ("words", "code", "remedy"),
    [
        (("a study", "out", "--participant-label", "01"), 64, "List them with -s"),
        (("-n", "0", "a study", "out"), 64, "above zero"),
        (("nowhere", "out"), 66, "not a folder"),
        (("a study/sub-01/dwi", "out"), 18, "no subject"),
    ],
)
def test_the_array_refuses_before_it_submits(words, code, remedy, slurm, dataset):
    earlier = slurm.jobs()
    answer = slurm.run(ARRAY, *words, cwd=dataset.parent, check=False)
    assert answer.returncode == code
    assert remedy in answer.stderr
    assert slurm.jobs() == earlier


@pytest.mark.parametrize("plugin", ["slurm", "slurmgraph", "multiproc"])
def test_a_plugin_file_gives_the_results_of_a_local_run(plugin, slurm, dataset, local, tmp_path):
    output = tmp_path / "out"
    flags = (*FLAGS, "--use-plugin", RECIPES / f"{plugin}.yml", "-w", tmp_path / "work")
    jobs = run_to_the_end(slurm, "bids-sparsefod", dataset, output, "participant", *flags, cwd=tmp_path)

    assert {job[0] for job in jobs} == (set() if plugin == "multiproc" else {"COMPLETED"})
    assert all(cpus == "1" and 0 < int(memory.removesuffix("M")) < 2000 for _, _, cpus, memory in jobs)
    assert result_bytes(output) == local
    assert [record.stands(output) for record in read_records(output)] == [True] * len(SUBJECTS)
    assert sorted(path.name for path in output.glob("*.html")) == [f"sub-{subject}.html" for subject in SUBJECTS]
