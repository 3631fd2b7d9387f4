"""What a release made public still works. Add a folder to released/ with each release, and never edit one."""

import shlex
import shutil
from pathlib import Path

import pytest
from app_runs import make_dataset, scan_path
from public_surface import public_surface

from bids_sparsefod.cli import app, tools
from bids_sparsefod.engine.plugin_file import read_plugin_file

pytestmark = pytest.mark.parametrize(
    "release", sorted(Path(__file__).with_name("released").iterdir()), ids=lambda folder: folder.name
)


def test_every_name_argument_flag_and_exit_code_is_still_there(release):
    promised = set((release / "surface.txt").read_text().splitlines())
    assert promised
    assert sorted(promised - public_surface()) == []


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
def test_the_python_examples_run(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec((release / "python_examples.txt").read_text(encoding="utf-8"), {})
    assert list(tmp_path.glob("work/**/*param-peaks_dwimap.nii.gz"))


def test_the_commands_run(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = make_dataset(tmp_path / "study", shape=(8, 8, 4))
    for extension in (".nii.gz", ".bval", ".bvec"):
        shutil.copy(scan_path(study, extension=extension), f"dwi{extension}")
    for line in (release / "commands.txt").read_text().splitlines():
        program, *words = shlex.split(line, comments=True)
        assert {app.PROGRAM: app, tools.PROGRAM: tools}[program].main(words) == 0
    assert (study / "derivatives/sparsefod/group.html").is_file()
    assert (tmp_path / "results/dwi_model-sparsefod_param-peaks_dwimap.nii.gz").is_file()


def test_the_plugin_file_is_read(release):
    name, arguments = read_plugin_file(release / "plugin.yml")
    assert (name, list(arguments)) == ("SLURM", ["sbatch_args"])
