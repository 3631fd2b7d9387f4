"""The Boutiques descriptor, judged by Boutiques' own ``bosh``."""

import json
import os
import runpy
import shlex
import subprocess

from source_files import ROOT

from bids_sparsefod.cli.app import build_parser

DESCRIPTOR = ROOT / "container/bids-sparsefod.json"


def bosh(require, *words):
    return subprocess.run([require("bosh"), *words], capture_output=True, text=True, check=True).stdout


def test_it_is_up_to_date():
    describe = runpy.run_path(ROOT / "container/descriptor.py")["describe"]
    assert json.loads(DESCRIPTOR.read_text()) == describe(build_parser()), "run `make descriptor`"


def test_it_is_valid_and_has_the_ids_of_a_bids_app(require):
    assert bosh(require, "validate", DESCRIPTOR).strip() == "OK"
    ids = {each["id"] for each in json.loads(DESCRIPTOR.read_text())["inputs"]}
    assert ids >= {"InputDataset", "OutputLocation", "AnalysisLevel", "SubjectLabel", "Help", "ToolVersion"}


def test_an_invocation_becomes_the_command_that_was_meant(require, tmp_path):
    study, out = str(tmp_path / "a study"), str(tmp_path / "out")
    invocation = {"InputDataset": study, "OutputLocation": out, "AnalysisLevel": "participant"}
    invocation |= {"ParticipantLabel": ["01", "02"], "Method": ["nnls"], "Nprocs": 2, "NoReport": True, "Force": False}
    (tmp_path / "invocation.json").write_text(json.dumps(invocation))

    answer = bosh(require, "exec", "simulate", DESCRIPTOR, "-i", tmp_path / "invocation.json")

    program, *words = shlex.split(answer.strip().splitlines()[-1])
    meant = [study, out, *shlex.split("participant --participant-label 01 02 --method nnls --nprocs 2 --no-report")]
    assert program == "bids-sparsefod"
    assert build_parser().parse_args(words) == build_parser().parse_args(meant)


def test_folders_outside_the_current_one_are_mounted(require, tmp_path):
    folders = {name: tmp_path / name for name in ("InputDataset", "OutputLocation", "WorkDir", "BidsDatabaseDir")}
    here = tmp_path / "here"
    for folder in (*folders.values(), here):
        folder.mkdir()
    (here / "docker").write_text(f'#!/bin/sh\necho "$*" >> {here}/calls\n')  # Stands in for Docker.
    (here / "docker").chmod(0o755)
    image = {"container-image": {"type": "docker", "image": "bids-sparsefod"}}
    (here / "tool.json").write_text(json.dumps(json.loads(DESCRIPTOR.read_text()) | image))
    (here / "run.json").write_text(json.dumps(folders | {"AnalysisLevel": "participant"}, default=str))

    command = [require("bosh"), "exec", "launch", "--no-pull", "--skip-data-collection", "tool.json", "run.json"]
    environment = os.environ | {"PATH": f"{here}{os.pathsep}{os.environ['PATH']}", "HOME": str(here)}
    subprocess.run(command, cwd=here, env=environment, capture_output=True, check=True)

    (call,) = (line for line in (here / "calls").read_text().splitlines() if line.startswith("run"))
    assert all(f"-v {folder}:{folder}" in call for folder in folders.values())
