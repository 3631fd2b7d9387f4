"""Plugin files, and what is asked of Slurm, seen through an sbatch that only keeps a list of its calls."""

import os

import pytest
from app_runs import QUICK, make_dataset, run

from bids_sparsefod.io.derivatives.records import read_records

SBATCH = """#!/bin/sh
case "$*" in
    *--partition=absent*) echo "sbatch: error: invalid partition specified: absent" >&2; exit 1;;
    *--test-only*) exit 0;;
esac
echo "$*" >> "$(dirname "$0")/calls"
echo "Submitted batch job $(wc -l < "$(dirname "$0")/calls")"
"""


@pytest.fixture
def submit(tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text(SBATCH)
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    dataset = make_dataset(tmp_path / "in", shape=(6, 6, 2))

    def run_with(text, *flags):
        (tmp_path / "plugin.yml").write_text(text)
        return run(dataset, tmp_path / "out", *QUICK, "--use-plugin", tmp_path / "plugin.yml", *flags)

    return run_with


@pytest.mark.parametrize(
    ("text", "work", "words"),
    [
        ("plugin: [", "work", "not a plugin file"),
        ("plugin: MultiProc\nplugin_args: 4", "work", "not a plugin file"),
        ("plugin: MultiProc\nplugin_args: {n_procs: many}", "work", "n_procs"),
        ("plugin: SLURM\nplugin_args: {sbatch_args: [--mem=1G]}", "work", "sbatch_args"),
        ("plugin: Kubernetes", "work", "not a Nipype plugin"),
        ("plugin: SLURM", None, "--work-dir"),
        ("plugin: SLURMGraph", "my work", "do not quote"),
        ("plugin: SLURMGraph\nplugin_args: {sbatch_args: --partition=absent}", "work", "invalid partition"),
    ],
)
def test_a_plugin_that_cannot_run_is_refused(text, work, words, submit, tmp_path, capsys):
    assert submit(text, *(("-w", tmp_path / work) if work else ())) == 64
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_slurmgraph_submits_every_step_with_its_cpus_and_memory(submit, tmp_path, capsys):
    assert submit("plugin: SLURMGraph", "-w", tmp_path / "work", "--omp-nthreads", 4) == 0
    assert "1 submitted" in capsys.readouterr().out
    assert [record.status for record in read_records(tmp_path / "out")] == ["started"]
    calls = {
        call.split(" -J ")[1].split()[0].split("_", 1)[1]: call
        for call in (tmp_path / "calls").read_text().splitlines()
    }
    assert list(calls)[-3:] == ["ds_maps", "record", "subject_report"]
    assert "--cpus-per-task=4" in calls["fit"]
    assert "--cpus-per-task=1" in calls["record"]
    assert all("--mem=" in call for call in calls.values())


def test_the_plugin_files_own_requests_stand(submit, tmp_path):
    assert submit('{"plugin": "SLURMGraph", "plugin_args": {"sbatch_args": "--mem=9G"}}', "-w", tmp_path / "work") == 0
    calls = (tmp_path / "calls").read_text().splitlines()
    assert {call.count("--mem") for call in calls} == {1}
