"""The app's graph inside someone else's."""

import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from app_runs import (
    BUNDLE,
    angles,
    make_dataset,
    make_qsiprep_dataset,
    map_path,
    run,
    scan_path,
    visible_files,
    watch_fits,
)
from nipype import Function, Node, Workflow
from source_files import ROOT

from bids_sparsefod.cli.app import build_parser
from bids_sparsefod.errors import BadDataError, NothingSelectedError, UsageError
from bids_sparsefod.io.derivatives.records import read_records
from bids_sparsefod.workflows import init_participant_wf

FIELDS = ("source_files", "methods", "peaks_files", "fod_files", "mask_files")
QUICK = {"method": "nnls", "mask": "none", "no_report": True}


def receive(source_files, methods, peaks_files, fod_files, mask_files):
    return list(zip(source_files, methods, peaks_files, fod_files, mask_files, strict=True))


def run_inside(folder, plugin="Linear", **keywords):
    """Run the graph as part of another, and return the rows that a node downstream of it gets."""
    outer = Workflow("study", base_dir=str(folder / "work"))
    outer.config["execution"] = {"poll_sleep_duration": 0.02, "crashdump_dir": str(folder / "crashes")}
    downstream = Node(Function(function=receive), name="downstream")
    inner = init_participant_wf(output_dir=folder / "out", **keywords)
    outer.connect([(inner, downstream, [(f"outputnode.{field}", field) for field in FIELDS])])
    nodes = outer.run(plugin, {"n_procs": 2}).nodes
    return next(node.result.outputs.out for node in nodes if node.name == "downstream")


def everything(output):
    return {name: (output / name).read_bytes() for name in [*visible_files(output), ".bidsignore"]}


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return make_dataset(tmp_path_factory.mktemp("raw") / "in", ("01", "02"), shape=(8, 8, 4))


@pytest.fixture(scope="module", params=["raw", "qsiprep"])
def by_command(request, raw, tmp_path_factory):
    folder = tmp_path_factory.mktemp("command")
    dataset = raw if request.param == "raw" else make_qsiprep_dataset(folder / "in")
    assert run(dataset, folder / "out", "--mask", "auto") == 0
    return dataset, everything(folder / "out")


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_it_writes_the_commands_bytes_and_the_group_level_reads_them(plugin, by_command, tmp_path):
    dataset, expected = by_command
    rows = run_inside(tmp_path, plugin, bids_dir=dataset)

    assert {"sub-01.html", "dataset_description.json", "logs/CITATION.md"} <= expected.keys()
    assert everything(tmp_path / "out") == expected
    assert [row[0] for row in rows] == sorted(map(str, dataset.glob("sub-*/dwi/*_dwi.nii.gz")))
    for source, method, *images in rows:
        assert method == "sparsefod"
        for path, kind in zip(images, ("param-peaks", "param-fod", "desc-brain_mask"), strict=True):
            assert Path(path).match(f"out/{Path(source).name[:6]}/dwi/*{kind}*.nii.gz")
    assert run(dataset, tmp_path / "out", level="group") == 0
    assert len((tmp_path / "out/group_metrics.tsv").read_text().splitlines()) == 1 + len(rows)


def test_keywords_are_the_flags(raw, tmp_path):
    flags = "--participant-label sub-02 --method mp srl2 --max-steps 3 --resample-to 20 --export dyads --no-report"
    assert run(raw, tmp_path / "command", *flags.split(), "--response", "1.5e-3,3e-4") == 0
    keywords = {"method": ["mp", "srl2"], "max_steps": 3, "resample_to": 20, "export": "dyads"}
    rows = run_inside(tmp_path, bids_dir=str(raw), participant_label="02", response=(1.5e-3, 3e-4), **QUICK | keywords)
    assert everything(tmp_path / "out") == everything(tmp_path / "command")
    assert [(row[1], row[3] is None) for row in rows] == [("mp", False), ("srl2", True)]


def test_every_flag_is_a_keyword():
    flags = set(vars(build_parser().parse_args(["in", "out", "participant"])))
    keywords = set(inspect.signature(init_participant_wf).parameters)
    assert keywords - flags == {"name", "settings"}
    assert {"mask", "nprocs", "work_dir"} <= keywords


def test_finished_scans_are_listed_but_not_fitted_again_unless_forced(raw, tmp_path, monkeypatch):
    assert run(raw, tmp_path / "out", "--method", "nnls", "--no-report", "--participant-label", "01") == 0
    fits = watch_fits(monkeypatch)
    for total, more in ((1, {}), (1, {}), (3, {"force": True})):
        rows = run_inside(tmp_path, bids_dir=raw, **QUICK, **more)
        assert len(fits) == total
        assert [row[2] for row in rows] == [str(map_path(tmp_path / "out", subject=each)) for each in ("01", "02")]


@pytest.mark.parametrize("when", ["checked", "fitted"])
def test_a_bad_scan_is_recorded_and_fails_the_run_after_the_others(when, raw, tmp_path, monkeypatch):
    def fail_once(scan):
        if len(fits) == 1:
            raise BadDataError("Too odd.")

    dataset = shutil.copytree(raw, tmp_path / "in")
    fits = watch_fits(monkeypatch, fail_once if when == "fitted" else None)
    if when == "checked":
        scan_path(dataset, "01", ".bval").write_text("0 1000\n")
    with pytest.raises(RuntimeError, match="BadDataError"):
        run_inside(tmp_path, bids_dir=dataset, **QUICK)
    records = {record.status: record for record in read_records(tmp_path / "out")}
    assert records.keys() == {"failed", "finished"}
    assert ("Too odd." if when == "fitted" else "sub-01_dwi.bval") in records["failed"].error


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"methods": ["nnls"]}, UsageError, "Did you mean method"),
        ({"method": "csd"}, UsageError, "Choose from"),
        ({"ridge": 1}, UsageError, "setting of sdbf"),
        ({"method": "mp", "max_steps": 2.5}, UsageError, "max_steps"),
        ({"omp_nthreads": 0}, UsageError, "omp_nthreads"),
        ({"no_report": "no"}, UsageError, "True or False"),
        ({"use_plugin": "slurm.yml"}, UsageError, "run"),
        ({"participant_label": ["03"]}, NothingSelectedError, "03"),
    ],
)
def test_a_wrong_keyword_is_refused_while_building(keywords, error, words, raw, tmp_path):
    with pytest.raises(error, match=words):
        init_participant_wf(bids_dir=raw, output_dir=tmp_path / "out", **keywords)


@pytest.mark.parametrize(("keywords", "threads"), [({}, 1), ({"nprocs": 8}, 4), ({"omp_nthreads": 3}, 3)])
def test_building_shares_the_cpus_and_writes_nothing(keywords, threads, raw, tmp_path):
    graph = init_participant_wf(bids_dir=raw, output_dir=tmp_path / "out", work_dir=tmp_path / "work", **keywords)
    fits = [graph.get_node(name) for name in graph.list_node_names() if name.endswith(".fit")]
    assert [node.n_procs for node in fits] == [threads] * 2
    assert not list(tmp_path.iterdir())


def test_the_recipe_tracks_along_a_qsiprep_scans_bundle_with_no_network(tmp_path, require):
    require("tckgen")
    dataset = make_qsiprep_dataset(tmp_path / "in", ("01", "02"), (10, 10, 10))
    # Nipype carries on if its call home fails, so an attempt has to end the process.
    guarded = (
        "import os, runpy, sys; "
        "sys.addaudithook(lambda event, _: event in ('socket.connect', 'socket.getaddrinfo') and os._exit(3)); "
        f"runpy.run_path({str(ROOT / 'workflows/tractography.py')!r}, run_name='__main__')"
    )
    environment = {key: value for key, value in os.environ.items() if key not in ("NIPYPE_NO_ET", "NO_ET", "CI")}
    command = [sys.executable, "-c", guarded, dataset, "out", "--streamlines", "50"]
    answer = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert answer.returncode == 0, answer.stdout + answer.stderr
    for subject in ("01", "02"):
        (path,) = tmp_path.glob(f"out/tracks/sub-{subject}_*_tracks.tck")
        spans = np.array([line[-1] - line[0] for line in nib.streamlines.load(path).streamlines])
        assert len(spans) == 50
        assert np.median(angles(spans, BUNDLE)) < 15
