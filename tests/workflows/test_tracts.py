"""From the app's FODs of a small study to its named tracts, and to its fixel statistics."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from app_runs import map_path, run
from source_files import ROOT
from tract_cohort import LOSS, SICK, THIN, Head, bundles, save_streamlines, write_atlas, write_cohort

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.interfaces.tracts import MeasureTracts
from bids_sparsefod.io.derivatives.records import read_records
from bids_sparsefod.io.files.tables import read_table
from bids_sparsefod.io.tracts.results import with_tract_warnings
from bids_sparsefod.reports.figures.tracts import read_tract_figures
from bids_sparsefod.reports.pages.group_tracts import run_group_tracts
from bids_sparsefod.reports.quality.verdict import judge
from bids_sparsefod.tracts.bundle import PROFILE_POINTS
from bids_sparsefod.workflows.tracts import init_tracts_wf


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A folder with the dataset "in" of two controls and two patients, "atlas" and the app's "out"; and the heads."""
    folder = tmp_path_factory.mktemp("tracts")
    heads = write_cohort(folder / "in", n_each=2)
    write_atlas(folder / "atlas")
    flags = "--mask", "auto", "--response", "1.7e-3,0.3e-3", "--export", "tensor", "--keep-motion", "--no-report"
    assert run(folder / "in", folder / "out", *flags) == 0
    return folder, heads


def add_tracts(output, record, atlas, **inputs):
    """Measure a finished result, and return its record with the new files."""
    images = {
        f"{name}_file": map_path(output, name, method=record.method, subject=record.subject)
        for name in ("fod", "fa", "md")
    }
    stem = str(images["fod_file"]).partition("_param")[0]
    written = MeasureTracts(atlas=atlas, stem=stem, **images, **inputs).run().outputs.out_files
    sizes = {path.relative_to(output).as_posix(): path.stat().st_size for path in map(Path, written)}
    return replace(record, outputs=record.outputs | sizes)


@pytest.fixture(scope="module")
def records(study):
    output = study[0] / "out"
    first, *others = read_records(output)
    full = add_tracts(output, first, study[0] / "atlas", report_dir=output, export_streamlines=True)
    return [full, *(add_tracts(output, record, study[0] / "atlas") for record in others)]


def test_the_exported_streamlines_are_the_atlass_point_for_point(study, records):
    folder, heads = study
    for name, lines in bundles().items():
        moved = nib.streamlines.load(folder / f"out/sub-01/dwi/sub-01_model-sparsefod_tracts/{name}.tck").streamlines
        assert np.linalg.norm(np.array(list(moved)) - heads["01"].move(lines), axis=-1).mean() < 2


def test_a_subjects_figures_list_every_bundle(study, records):
    pictures, table = read_tract_figures(study[0] / "out", records[0])
    assert len(pictures.panels) == 6
    assert {row[0]: row[-1] for row in table.table[1:]} == dict.fromkeys(bundles(), "") | {
        THIN: "too thin for these voxels"
    }
    assert read_tract_figures(study[0] / "out", records[1]) == ()


def test_the_groups_table_shows_the_loss_in_the_sick_tract_alone(study, records):
    group = run_group_tracts(study[0] / "out", records, study[0] / "in/participants.tsv")
    rows = read_table(study[0] / "out/group_tracts.tsv")
    columns = "participant_id session_id scan method tract density fa md coverage agreement group age"
    assert (list(rows[0]), group.warnings) == (columns.split(), [])
    assert {row[column] for row in rows for column in ("density", "fa", "md") if row["tract"] == THIN} == {"n/a"}
    for name in bundles().keys() - {THIN}:
        controls, patients = (
            np.mean([float(row["density"]) for row in rows if (row["tract"], row["group"]) == (name, level)])
            for level in ("control", "patient")
        )
        assert patients / controls == pytest.approx(1 - LOSS * (name == SICK), abs=0.05)
    assert len(read_table(study[0] / "out/group_profiles.tsv")) == len(rows) * PROFILE_POINTS
    (figure,) = group.figures
    assert [panel.label for panel in figure.panels] == sorted(bundles().keys() - {THIN})
    assert list(figure.legend) == ["control (2)", "patient (2)"]


def test_the_group_level_says_why_scans_cannot_be_compared(study, records, tmp_path):
    output = shutil.copytree(study[0] / "out", tmp_path / "out")
    (tmp_path / "participants.tsv").write_text("participant_id;md;z\n1;yes;-0,5\n2;no;2\n")
    sidecar = output / "sub-02/dwi/sub-02_model-sparsefod_desc-tracts_stats.json"
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | {"Atlas": {"Digest": "another"}}))
    own_response = replace(records[2], sidecar={"Calibration": {"Response": {"Axial": 1e-3}}})
    mixed = [*records[:2], own_response, read_records(output)[3]]
    warnings = run_group_tracts(output, mixed, tmp_path / "participants.tsv").warnings
    expected = "no row for sub-03", "not share a response", "not share an atlas", "No tracts for sub-04"
    assert [words in warning for words, warning in zip(expected, warnings, strict=True)] == [True] * 4
    first = read_table(output / "group_tracts.tsv")[0]
    assert (first["participant_md"], first["z"]) == ("yes", "-0.5")

    (tmp_path / "participants.tsv").write_text("subject\tage\n")
    (warning,) = run_group_tracts(output, records[:1], tmp_path / "participants.tsv").warnings
    assert "no column named participant_id" in warning

    assert run_group_tracts(output, read_records(output), tmp_path / "none.tsv").files == []
    assert not (output / "group_tracts.tsv").exists()


def test_an_atlas_that_does_not_fit_gives_check_before_use(study, records, tmp_path):
    output = shutil.copytree(study[0] / "out", tmp_path / "out")
    assert judge(with_tract_warnings(output, records[0]), {}).level == "pass"
    record = add_tracts(output, records[0], write_atlas(tmp_path / "atlas", 0.2 * np.eye(3)), report_dir=output)
    verdict = judge(with_tract_warnings(output, record), {})
    assert verdict.headline == "Check before use"
    assert "does not fit this head" in verdict.reasons[0]


def test_the_builder_takes_a_bare_fod_and_notices_a_changed_atlas(tmp_path):
    head, atlas = Head(), write_atlas(tmp_path / "atlas")
    workflow = init_tracts_wf(atlas=atlas)
    workflow.base_dir = tmp_path
    workflow.inputs.inputnode.fod_file = head.write_map(head.harmonics[:, :28], tmp_path / "wm.nii")
    for added in ([], ["empty"]):
        for name in added:
            save_streamlines([], atlas / f"{name}.tck")
        (node,) = workflow.run().nodes
        rows = {row["tract"]: row for row in read_table(node.result.outputs.tracts_file)}
        assert list(rows) == [*bundles(), *added]
    assert (float(rows["CC"]["density"]), rows["CC"]["fa"]) == (pytest.approx(1, abs=0.1), "n/a")


@pytest.mark.parametrize(
    ("n_volumes", "scale", "fa_head", "message"),
    [(9, 1, Head(), "not an FOD"), (45, 0, Head(), "no fibres"), (45, 1, Head(scale=0.9), "FOD's grid")],
)
def test_wrong_images_are_refused(n_volumes, scale, fa_head, message, tmp_path):
    fod_file = Head().write_map(scale * Head().harmonics[:, :n_volumes], tmp_path / "fod.nii")
    fa_file = fa_head.write_map(np.ones(fa_head.mask.sum()), tmp_path / "fa.nii")
    with pytest.raises(BadDataError, match=message):
        MeasureTracts(atlas=write_atlas(tmp_path / "atlas"), fod_file=fod_file, fa_file=fa_file).run(cwd=tmp_path)


def fixel_analysis(study, output, *flags):
    command = [sys.executable, ROOT / "workflows/fixel_analysis.py", study / "out", study / "in/participants.tsv"]
    return subprocess.run([*command, output, *flags], capture_output=True, text=True)


def test_the_fixel_recipe_finds_the_loss_in_the_sick_tract(study, require, tmp_path):
    require("population_template")
    rigid = "-type rigid -rigid_scale 0.5 -rigid_lmax 2 -rigid_niter 2 -voxel_size 5"
    bent = "-type rigid_nonlinear -rigid_scale 0.5 -rigid_lmax 2 -rigid_niter 20 -nl_scale 1 -nl_lmax 2 -nl_niter 2"
    flags = "--streamlines=1000", "--shuffles=6", f"--template-options={rigid}", f"--register-options={bent}"
    done = fixel_analysis(study[0], tmp_path, "--groups", "control", "patient", *flags)
    assert done.returncode == 0, done.stderr
    effect = tmp_path / "effect.nii"
    subprocess.run(["fixel2voxel", "-quiet", tmp_path / "statistics/abs_effect.mif", "sum", effect], check=True)
    image = nib.load(effect)
    values = np.nan_to_num(image.get_fdata())

    def along(name):
        voxels = nib.affines.apply_affine(np.linalg.inv(image.affine), bundles()[name]).round().astype(int)
        return np.median(values[tuple(voxels.T)])

    assert along(SICK) == pytest.approx(LOSS, abs=0.12)
    assert [along(name) for name in ("AF_R", "CST_L", "CC")] == pytest.approx([0, 0, 0], abs=0.08)


def test_the_fixel_recipe_refuses_a_group_that_is_not_there(study, tmp_path):
    done = fixel_analysis(study[0], tmp_path, "--groups", "control", "patients")
    assert done.returncode == 1
    assert 'fewer than two subjects whose group is "patients"' in done.stderr
