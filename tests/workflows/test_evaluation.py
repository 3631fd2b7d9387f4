"""Evaluation and --undersample in the participant graph, from the command line to the tables."""

import json

import nibabel as nib
import numpy as np
import pytest

from bids_sparsefod.cli import app, tools
from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.undersampling import check_counts
from bids_sparsefod.io.files.tables import read_table

STEM = "sub-01/dwi/sub-01"
FLAGS = ["participant", "--no-report", "--nprocs", "1"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    phantom = "--geometry crossing --shape 14 14 4 --directions 30 --snr 30"
    assert tools.main(["simulate", str(folder / "bids"), *phantom.split()]) == 0
    flags = [
        *FLAGS,
        "--method",
        "nnls",
        "srl2",
        "--undersample",
        "20",
        "8",
        "30",
        "-d",
        folder / "bids/derivatives/truth",
    ]
    assert app.main(list(map(str, [folder / "bids", folder / "out", *flags]))) == 0
    return folder


def evaluate(capsys, estimate, reference):
    capsys.readouterr()
    assert tools.main(["evaluate", str(estimate), str(reference), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def numbers(row, columns):
    return {column: float(row[column]) for column in columns}


@pytest.mark.parametrize("method", ["nnls", "srl2"])
def test_evaluation_agrees_with_the_command(study, capsys, method):
    prefix = study / f"out/{STEM}_model-{method}"
    truth = study / f"bids/derivatives/truth/{STEM}_model-truth_param-peaks_dwimap.nii.gz"
    expected = evaluate(capsys, f"{prefix}_param-peaks_dwimap.nii.gz", truth)
    (row,) = read_table(f"{prefix}_desc-evaluation_metrics.tsv")
    assert numbers(row, expected) == expected
    success = nib.load(f"{prefix}_param-scores_dwimap.nii.gz").dataobj[..., 0]
    assert 100 * np.nanmean(success) == pytest.approx(expected["success"], abs=0.06)


@pytest.mark.parametrize("method", ["nnls", "srl2"])
def test_more_directions_come_closer_to_the_full_scan(study, method):
    path = study / f"out/{STEM}_model-{method}_desc-undersampling_metrics.tsv"
    few, more, full = rows = read_table(path)
    assert [(row["directions"], row["volumes"]) for row in rows] == [("8", "9"), ("20", "21"), ("30", "31")]
    assert all(float(few[column]) > float(more[column]) > 0 for column in ("nearest", "emd", "nmse"))
    assert (float(full["success"]), float(full["emd"]), full["nmse"]) == (100, 0, "n/a")
    assert all(0 < float(row["crossing"]) < float(row["shape"]) < 100 for row in (few, more))
    assert method == "srl2" or float(few["crossing"]) < float(more["crossing"])  # srl2 follows the noise.
    assert full["crossing"] == "n/a"
    assert list(json.loads(path.with_suffix(".json").read_text())) == list(few)


def test_a_refit_knows_no_more_than_a_scan_that_was_short_to_begin_with(study, capsys):
    scan = [study / f"bids/{STEM}_dwi.{extension}" for extension in ("nii.gz", "bval", "bvec")]
    short = [study / f"short.{extension}" for extension in ("nii.gz", "bval", "bvec")]
    mask = study / f"out/{STEM}_desc-brain_mask.nii.gz"
    assert tools.main(list(map(str, ["subsample", *scan, short[0], "-n", 8]))) == 0
    assert (
        tools.main(list(map(str, ["fit", *short, study / "short", *FLAGS[1:], "--method", "nnls", "--mask", mask])))
        == 0
    )
    (peaks,) = (study / "short").rglob("*_param-peaks_dwimap.nii.gz")
    expected = evaluate(capsys, peaks, study / f"out/{STEM}_model-nnls_param-peaks_dwimap.nii.gz")
    row = read_table(study / f"out/{STEM}_model-nnls_desc-undersampling_metrics.tsv")[0]
    assert numbers(row, expected) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("count", "method", "message"),
    [(31, "nnls", "largest shell has 30"), (2, "nnls", "at least 6"), (4, "srl1", "too few"), (10, "mb", "k-space")],
)
def test_impossible_counts_are_refused_before_any_work(count, method, message):
    with pytest.raises(UsageError, match=message):
        check_counts(even_scheme(30, [1000, 2000]), [15, count], method)
