"""Bad commands and bad scans get one message and their exit code, before any heavy work."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from app_runs import QUICK, make_dataset, run, scan_path, visible_files, watch_fits

from bids_sparsefod import __version__
from bids_sparsefod.cli import app, tools
from bids_sparsefod.methods.table import METHODS


@pytest.fixture
def dataset(tmp_path):
    return make_dataset(tmp_path / "in", shape=(6, 6, 2))


def message(capsys):
    text = capsys.readouterr().err
    assert "Traceback" not in text
    assert len(text.splitlines()) == 1
    return text


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        (["--method", "csd"], 64, "invalid choice: 'csd'"),
        (["--nproc", "2"], 64, "--nproc. Did you mean --nprocs?"),
        (["--participant-lable=01"], 64, "Did you mean --participant-label?"),
        (["--nprocs", "0"], 64, "above zero"),
        (["--b0-threshold", "nan"], 64, "finite"),
        (["--ridge", "1"], 64, "--ridge is a setting of sdbf"),
        (["--method", "l2l0", "--rounds", "0"], 64, "rounds"),
        (["--resample-to", "30"], 64, "no effect"),
        (["--method", "mb", "--undersample", "6"], 64, "no effect"),
        (["--response-only", "--export", "dyads"], 64, "stops before"),
        (["--response", "1.7,0.3"], 64, "mm^2/s"),
        (["--bvec-fix", "turn-x"], 64, "turn-x"),
        (["--response", "absent.json"], 66, "absent.json"),
        (["--mask", "absent.nii"], 66, "absent.nii"),
        (["--use-plugin", "absent.yml"], 66, "absent.yml"),
        (["--participant-label", "01", "sub-99"], 18, "99"),
        (["--session-label", "2"], 18, "--session-label"),
        (["--method", "mb"], 18, "no selected k-space"),
    ],
)
def test_a_bad_flag_writes_nothing(flags, code, words, dataset, tmp_path, capsys):
    assert run(dataset, tmp_path / "out", *flags) == code
    assert words in message(capsys)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("level", ["participant", "group"])
def test_bad_folders(level, dataset, tmp_path, capsys):
    (tmp_path / "file").touch()
    (tmp_path / "link").symlink_to(dataset)
    before = visible_files(tmp_path)
    for bids_dir, output, code, words in [
        (tmp_path / "absent", tmp_path / "out", 66, "absent"),
        (dataset / "sub-01", tmp_path / "out", 16, "not a BIDS dataset"),
        (dataset, dataset, 64, "is the input"),
        (dataset, tmp_path / "link", 64, "is the input"),
        (dataset, dataset / "sub-01/out", 64, "inside the input"),
        (dataset, tmp_path / "file/out", 73, "file/out"),
    ]:
        assert run(bids_dir, output, level=level) == code
        assert words in message(capsys)
    assert visible_files(tmp_path) == before


def test_another_dataset_is_not_written_over(dataset, capsys):
    assert run(dataset, dataset / "derivatives/truth") == 64
    assert "did not make" in message(capsys)


def _edit_bvals(edit):
    def damage(dataset):
        path = scan_path(dataset, extension=".bval")
        np.savetxt(path, edit(np.loadtxt(path))[None])

    return damage


def _truncate(dataset):
    scan_path(dataset).write_bytes(scan_path(dataset).read_bytes()[:2000])


def _keep_one_volume(dataset):
    image = nib.load(scan_path(dataset))
    nib.save(nib.Nifti1Image(image.get_fdata()[..., 0], image.affine), scan_path(dataset))


def _drop_from_annex(dataset):
    scan_path(dataset).unlink()
    scan_path(dataset).symlink_to("../../.git/annex/objects/ab/cd/key.nii.gz")


@pytest.mark.parametrize(
    ("damage", "code", "name"),
    [
        (_edit_bvals(lambda b: b[:-1]), 65, "sub-01_dwi.bval"),
        (_edit_bvals(lambda b: b * 1e6), 65, "sub-01_dwi.bval"),
        (_truncate, 65, "sub-01_dwi.nii.gz"),
        (_keep_one_volume, 65, "sub-01_dwi.nii.gz"),
        (_drop_from_annex, 66, "sub-01_dwi.nii.gz"),
    ],
)
def test_a_bad_scan_is_refused_by_both_commands(damage, code, name, dataset, tmp_path, capsys, monkeypatch):
    damage(dataset)
    fits = watch_fits(monkeypatch)
    assert run(dataset, tmp_path / "out", "--method", "nnls") == code
    assert name in message(capsys)
    assert visible_files(tmp_path / "out") == ["dataset_description.json", "logs/sub-01/sub-01_model-nnls.json"]
    files = [str(scan_path(dataset, extension=end)) for end in (".nii.gz", ".bval", ".bvec")]
    assert tools.main(["fit", *files, str(tmp_path / "loose"), *QUICK]) == code
    assert name in message(capsys)
    assert not (tmp_path / "loose").exists()
    assert not fits


@pytest.mark.parametrize("command", [app, tools])
def test_version(command, capsys):
    assert command.main(["--version"]) == 0
    assert capsys.readouterr().out.split() == [command.PROGRAM, __version__]


@pytest.mark.parametrize(("module", "argv"), [("app", ["--help"]), ("tools", ["fit", "--help"])])
def test_help_lists_the_methods_and_imports_nothing_heavy(module, argv):
    script = (
        f"import sys; from bids_sparsefod.cli.{module} import main; main({argv}); "
        "sys.exit(sorted({'numpy', 'nipype', 'numba', 'bids'} & set(sys.modules)) or 0)"
    )
    answer = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert answer.returncode == 0, answer.stderr
    assert all(METHODS[name].summary in answer.stdout for name in ("sparsefod", "bp", "srl1"))
    assert "--ridgelet-rho" in answer.stdout
