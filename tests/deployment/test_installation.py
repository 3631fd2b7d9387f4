"""The last commit, installed as a user would install it, runs the main job outside the checkout."""

import os
import subprocess
import sys

import pytest
from app_runs import validator_errors
from guide_page import INSTALLING, commands_with
from source_files import ROOT

pytestmark = pytest.mark.installation

URL = f"git+{ROOT.as_uri()}"
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_in_a_new_environment(source, tmp_path, require):
    programs = tmp_path / "environment/bin"

    def call(*command):
        return subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True, check=True)

    call(sys.executable, "-m", "venv", programs.parent)
    if source == "wheel":
        call(programs / "pip", "wheel", "--no-deps", URL)
    call(programs / "pip", "install", "--no-compile", next(tmp_path.glob("*.whl")) if source == "wheel" else URL)

    location = call(programs / "python", "-c", "import bids_sparsefod; print(bids_sparsefod.__file__)").stdout
    assert location.startswith(str(programs.parent))
    assert "2 scans: 2 finished" in call(programs / "sparsefod", "demo", "demo").stdout
    call(programs / "bids-sparsefod", "demo/input", "demo/results", "group")
    reports = sorted(path.name for path in tmp_path.glob("demo/results/*.html"))
    assert reports == ["group.html", "sub-invivo.html", "sub-phantom.html"]
    assert validator_errors(require("bids-validator-deno"), tmp_path / "demo/results") == []


def test_the_guide_installs_from_a_clone(tmp_path):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "bids-sparsefod"], check=True)
    script = commands_with(INSTALLING) + "command -v bids-sparsefod sparsefod"
    printed = subprocess.check_output(["bash", "-ec", script], cwd=tmp_path, env=ENVIRONMENT, text=True).splitlines()
    assert printed[-3].startswith("bids-sparsefod ")
    assert all(path.startswith(str(tmp_path)) for path in printed[-2:])
