"""The guide's commands, taken from the page, do what it says. tests/deployment runs those that install."""

import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from app_runs import BUNDLE, angles, make_qsiprep_dataset
from guide_page import GUIDE, INSTALLING, commands_with
from source_files import PACKAGE, ROOT
from tract_cohort import LOSS, write_atlas, write_cohort

from bids_sparsefod.evaluation.schemes import even_scheme

TRUE_FA = 0.799  # of the dataset's tensor, whose diffusivities are 1.7, 0.3 and 0.3

# Runs each job at once, which also keeps the order that the dependencies ask for.
SBATCH = """#!/bin/bash
last=0
while [[ $1 == -* ]]; do [[ $1 == --array=* ]] && last=${1##*-}; shift; done
for task in $(seq 0 "$last"); do SLURM_ARRAY_TASK_ID=$task bash "$@" >&2 || exit; done
echo 1000
"""


def make_raw_dataset(folder, subjects):
    """Write a block of fibres along BUNDLE, in air, with no mask. The grid is RAS, so the .bvec's x is negated."""
    scheme = even_scheme(20, 1500.0)
    signal = 1000 * np.exp(-scheme.bvals * (0.3e-3 + 1.4e-3 * (scheme.directions @ BUNDLE) ** 2))
    block = np.pad(np.ones((8, 8, 6)), 3)[..., None] * signal
    for seed, subject in enumerate(subjects):
        stem = folder / f"sub-{subject}/dwi/sub-{subject}_dwi"
        stem.parent.mkdir(parents=True)
        noisy = np.abs(block + np.random.default_rng(seed).normal(0, 20, block.shape))
        nib.save(nib.Nifti1Image(noisy.astype(np.float32), np.diag([2.0, 2.0, 2.0, 1.0])), f"{stem}.nii.gz")
        np.savetxt(f"{stem}.bval", scheme.bvals[None], "%g")
        np.savetxt(f"{stem}.bvec", (scheme.directions * [-1, 1, 1]).T, "%.6f")
    (folder / "dataset_description.json").write_text('{"Name": "raw", "BIDSVersion": "1.10.0"}')


class Reader:
    """Someone in the guide's folder, who types each block of commands once."""

    def __init__(self, folder):
        self.folder, self._printed = folder, {}
        make_qsiprep_dataset(folder / "qsiprep", shape=(10, 10, 10))
        (folder / "bids-sparsefod").symlink_to(ROOT)
        (folder / "slurm").mkdir()
        for name, script in {"sbatch": SBATCH, "scontrol": "#!/bin/sh\necho MaxArraySize = 1001\n"}.items():
            (folder / "slurm" / name).write_text(script)
            (folder / "slurm" / name).chmod(0o755)

    def follow(self, *phrases):
        """Run the block that holds each phrase, and return what the last one printed."""
        path = os.pathsep.join([str(self.folder / "slurm"), str(Path(sys.executable).parent), os.environ["PATH"]])
        for block in map(commands_with, phrases):
            if block not in self._printed:
                options = {"cwd": self.folder, "env": os.environ | {"PATH": path}, "capture_output": True, "text": True}
                answer = subprocess.run(["bash", "-euc", block], timeout=900, check=False, **options)
                assert answer.returncode == 0, answer.stdout + answer.stderr
                self._printed[block] = answer.stdout
        return self._printed[block]

    def voxels(self, output, param, scan="sub-01"):
        path = self.folder / output / f"sub-01/dwi/{scan}_model-sparsefod_param-{param}_dwimap.nii.gz"
        return nib.load(path).get_fdata()[3:-3, 3:-3, 3:-3]

    def subjects(self, output):
        with (self.folder / output / "group_metrics.tsv").open() as table:
            return [row["participant_id"] for row in csv.DictReader(table, delimiter="\t")]


DEMO, ONE, ALL = "sparsefod demo", "out participant --participant-label", "out group"
TRACKS, CLUSTER, POOLED, FIXED = "tckgen", "slurm_array.sh", "--response-only", "--bvec-fix"
DENSITY, QSIPREP = "tcksift2", "from-qsiprep"
ATLAS, COMPARISON = "--atlas", "ttest_ind"


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guide")
    make_raw_dataset(folder / "raw", ("01", "02"))
    return Reader(folder)


def test_no_block_of_commands_is_left_untested():
    tested = (INSTALLING, DEMO, ONE, ALL, TRACKS, DENSITY, CLUSTER, POOLED, QSIPREP, FIXED, ATLAS, COMPARISON)
    assert len(set(map(commands_with, tested))) == GUIDE.count("```sh")


def test_the_demo(reader):
    reports = re.findall(r"^Report on .*: +(.*)", reader.follow(DEMO), re.MULTILINE)
    assert [Path(path).is_file() for path in reports] == [True, True]


def test_one_subject_and_then_the_rest(reader):
    reader.follow(ONE)
    endings = re.findall(r"^\| `(\S+)` \|", GUIDE, re.MULTILINE)
    assert endings
    assert [ending for ending in endings if not list(reader.folder.glob(f"out/sub-01/dwi/*_{ending}"))] == []
    assert np.median(angles(reader.voxels("out", "peaks")[..., :3], BUNDLE)) < 3
    assert "1 skipped (already finished), 1 finished" in reader.follow(ALL)
    assert reader.subjects("out") == ["sub-01", "sub-02"]
    assert all((reader.folder / "out" / page).is_file() for page in ("sub-01.html", "group.html"))


def test_fa(reader):
    reader.follow(ONE)
    assert np.median(reader.voxels("out", "fa")) == pytest.approx(TRUE_FA, abs=0.03)


def test_the_tractogram(reader, require):
    require("tckgen")
    reader.follow(ONE, TRACKS)
    streamlines = nib.streamlines.load(reader.folder / "sub-01.tck").streamlines
    assert np.median(angles(np.array([line[-1] - line[0] for line in streamlines]), BUNDLE)) < 15


def test_weights_fixels_and_peaks_for_tractseg(reader, require):
    require("tcksift2")
    reader.follow(ONE, TRACKS, DENSITY)
    assert np.loadtxt(reader.folder / "sub-01-weights.txt").shape == (5000,)
    assert nib.load(reader.folder / "sub-01-peaks.nii.gz").shape[3] == 9
    command = [require("mrstats"), "sub-01-fixels/density.mif", "-output", "median"]
    assert float(subprocess.check_output(command, cwd=reader.folder)) == pytest.approx(1, abs=0.15)


def test_the_cluster(reader):
    assert "Group job" in reader.follow(CLUSTER)
    assert reader.subjects("study") == ["sub-01", "sub-02"]
    assert np.median(reader.voxels("study", "fa")) == pytest.approx(TRUE_FA, abs=0.03)


def test_one_response_for_the_study(reader):
    reader.follow(POOLED)
    pooled = json.loads((reader.folder / "responses/group_response.json").read_text())["AxialDiffusivity"]
    sidecars = [json.loads(path.read_text()) for path in reader.folder.glob("pooled/*/dwi/*param-fod_dwimap.json")]
    assert [each["Calibration"]["Response"]["Axial"] for each in sidecars] == pytest.approx([pooled] * 2)


def test_from_raw_scans_to_a_difference_in_a_named_tract(tmp_path):
    write_cohort(tmp_path / "raw", n_each=2)
    write_atlas(tmp_path / "atlas")
    printed = dict(
        line.rsplit(maxsplit=1) for line in Reader(tmp_path).follow(POOLED, ATLAS, COMPARISON).splitlines()[1:]
    )
    assert 1 - float(printed["patient"]) / float(printed["control"]) == pytest.approx(LOSS, abs=0.08)
    assert float(printed["p ="]) < 0.2  # Two subjects in each group allow little more.


def test_starting_from_qsiprep(reader):
    reader.follow(QSIPREP)
    peaks = reader.voxels("from-qsiprep", "peaks", "sub-01_space-ACPC_desc-preproc")
    assert np.median(angles(peaks[..., :3], BUNDLE)) < 3


def test_the_fix_flips_an_axis(reader):
    reader.follow(FIXED)
    assert np.median(angles(reader.voxels("fixed", "peaks")[..., :3], BUNDLE * [-1, 1, 1])) < 3


def test_the_warnings_are_quoted_from_the_program():
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")).replace("{fault}", "flipped")
    quoted = re.findall(r'^### "(.*?)…?"$', GUIDE, re.MULTILINE)
    assert quoted
    assert [words for words in quoted if words not in source] == []
