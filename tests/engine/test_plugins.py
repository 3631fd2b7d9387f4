"""Plugin files, and what is asked of Slurm, seen through an sbatch that only keeps a list of its calls."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from app_runs import QUICK, make_dataset, run
from nipype.pipeline.plugins import base
from source_files import ROOT

from bids_sparsefod.io.derivatives.records import read_records

ARRAY = ROOT / "workflows/slurm_array.sh"
SBATCH = """#!/bin/sh
here=$(dirname "$0")
for script; do :; done
case "$* $(cat "$script")" in
    *--partition=absent*) echo "sbatch: error: invalid partition specified: absent" >&2; exit 1;;
    *--test-only*) exit 0;;
esac
touch "$here/calls"
if [ "$(wc -l < "$here/calls")" -ge "${SUBMIT_LIMIT:-999}" ]; then
    echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1
fi
echo "$*" >> "$here/calls"
echo "Submitted batch job $((1000 + $(wc -l < "$here/calls")))"
"""


@pytest.fixture
def submit(tmp_path, monkeypatch):
    for name, script in {"sbatch": SBATCH, "squeue": "#!/bin/sh\n"}.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", os.pathsep.join(map(str, (tmp_path, Path(sys.executable).parent, os.environ["PATH"]))))
    dataset = make_dataset(tmp_path / "in", shape=(6, 6, 2))

    def run_with(text, *flags):
        (tmp_path / "plugin.yml").write_text(text)
        return run(dataset, tmp_path / "out", *QUICK, "--use-plugin", tmp_path / "plugin.yml", *flags)

    return run_with


@pytest.mark.parametrize(
    ("text", "work", "words"),
    [
        ("plugin: [", "work", "not valid YAML"),
        ("plugin: SLURM\nplugin_args:\n\tmax_jobs: 3", "work", "at line 3. Indent with spaces"),
        ("plugin: SLURM\nplugin_args:\n  sbatch_args: a: b", "work", "mapping values are not allowed here at line 3"),
        ("plugin: SLURM\n\x07", "work", "at line 2"),
        ("plugin: SLURM\nplugin_arg: {}", "work", "'plugin_arg'. Did you mean plugin_args?"),
        ("plugin: SLURM\nplugin_args: {sbatch-args: -c2}", "work", "Did you mean sbatch_args?"),
        ("plugin: SLURM\nplugin_args:\nsbatch_args: -c2", "work", "Indent it under plugin_args"),
        ("plugin: slurm", "work", "Did you mean SLURM?"),
        ("plugin: SLURM\nplugin_args: {template: site.sh}", "work", "site.sh, which does not exist"),
        ('plugin: SLURM\nplugin_args: {template: "#!/bin/sh\\n#SBATCH --partition=absent"}', "work", "invalid part"),
        ("plugin: MultiProc\nplugin_args: 4", "work", "not a plugin file"),
        ("plugin: MultiProc\nplugin_args: {n_procs: many}", "work", "n_procs"),
        ("plugin: SLURM\nplugin_args: {sbatch_args: [--mem=1G]}", "work", "sbatch_args"),
        ("plugin: MultiProc\nplugin_args: {n_procs: true}", "work", "n_procs: True. Give a whole number"),
        ("plugin: MultiProc\nplugin_args: {raise_insufficient: 'false'}", "work", "Give true or false"),
        ("plugin: MultiProc\nplugin_args: {scheduler: [tsort]}", "work", "Give tsort or mem_thread"),
        ("plugin: SLURM\nplugin_args: {max_tries: '3'}", "work", "max_tries: '3'. Give a number"),
        ("plugin: MultiProc\nwritten: 2024-13-45", "work", "not a possible timestamp (text needs quotes) at line 2"),
        ("plugin: !!bool perhaps", "work", "not a possible bool"),
        pytest.param("plugin: " + "[" * 10**5, "work", "nested more than 100 levels", id="nested"),
        pytest.param("plugin: " + "1" * 5000, "work", "more than 100 digits at line 1", id="digits"),
        pytest.param("a: &a [1]\nb: [" + "*a," * 31 + "]", "work", "more than 30 aliases", id="aliases"),
        pytest.param("# a comment\n" * 10**5, "work", "above the limit of 128 kB", id="long"),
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
    assert list(calls)[-4:] == ["ds_maps", "ds_predictions", "record", "subject_report"]
    assert "--cpus-per-task=4" in calls["fit"]
    assert "--cpus-per-task=1" in calls["record"]
    assert all("--mem=" in call for call in calls.values())


def test_the_plugin_files_own_requests_stand(submit, tmp_path):
    assert submit('{"plugin": "SLURMGraph", "plugin_args": {"sbatch_args": "--mem=9G"}}', "-w", tmp_path / "work") == 0
    calls = (tmp_path / "calls").read_text().splitlines()
    assert {call.count("--mem") for call in calls} == {1}


def test_a_key_of_another_app_is_named_and_passed_over(submit, tmp_path, capsys):
    assert submit("plugin: SLURMGraph\nplugin_args: {colour: red}", "-w", tmp_path / "work") == 0
    assert "unknown key 'colour'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("lines", "ours"),
    [
        ("#SBATCH --mem-per-cpu=3G\n#SBATCH -c 2", set()),
        ("#SBATCH --time=5 --mem 9G", {"--cpus-per-task"}),
        ("##SBATCH --mem=9G\n#SBATCH --mem-bind=local", {"--cpus-per-task", "--mem="}),
    ],
)
def test_the_templates_requests_stand(lines, ours, submit, tmp_path):
    (tmp_path / "site.sh").write_text(f"#!/bin/bash\n{lines}\n")
    assert submit("plugin: SLURMGraph\nplugin_args: {template: site.sh}", "-w", tmp_path / "work") == 0
    for call in (tmp_path / "calls").read_text().splitlines():
        assert {option for option in ("--cpus-per-task", "--mem=") if option in call} == ours
        assert lines in Path(call.split()[-1]).read_text()


def test_a_submit_limit_fails_the_run_and_the_jobs_that_stand_are_named(submit, tmp_path, monkeypatch, capsys):
    assert submit("plugin: SLURMGraph", "-w", tmp_path / "work") == 0
    steps = len((tmp_path / "calls").read_text().splitlines())
    (tmp_path / "calls").unlink()
    make_dataset(tmp_path / "in", ("02", "03"), shape=(6, 6, 2))
    monkeypatch.setenv("SUBMIT_LIMIT", str(steps + 2))

    assert submit("plugin: SLURMGraph", "-w", tmp_path / "work") == 1
    printed = capsys.readouterr()
    assert "3 scans: 1 submitted, 2 failed." in printed.out
    assert "They stand: " + " ".join(str(1001 + job) for job in range(steps + 2)) in printed.err
    first, second, third = read_records(tmp_path / "out")
    assert (first.status, second.status, third.status) == ("started", "failed", "failed")
    assert f"only these stand: {1001 + steps} {1002 + steps}." in second.error
    assert "QOSMaxSubmitJobPerUserLimit). None of this scan's jobs" in third.error


def test_a_refusal_under_the_slurm_plugin_gives_slurms_cause(submit, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SUBMIT_LIMIT", "0")
    assert submit("plugin: SLURM\nplugin_args: {max_tries: 0}", "-w", tmp_path / "work") == 1
    assert "Slurm refused a job (sbatch: error: QOSMaxSubmitJobPerUserLimit)" in capsys.readouterr().err


@pytest.mark.parametrize(("setting", "seconds"), [("{}", 120), ("{job_finished_timeout: 600}", 600)])
def test_a_result_gets_time_to_appear(setting, seconds, submit, tmp_path, monkeypatch, capsys):
    naps = []  # The clock moves only while Nipype sleeps.
    monkeypatch.setattr(base, "sleep", naps.append)
    monkeypatch.setattr(base, "time", lambda: sum(naps))
    assert submit(f"plugin: SLURM\nplugin_args: {setting}", "-w", tmp_path / "work") == 1
    assert seconds <= sum(naps) < seconds + 10
    assert "step check left no result" in capsys.readouterr().err


@pytest.mark.parametrize(("options", "memory"), [("--mem-per-cpu=2G", "--mem-per-cpu=2G"), ("--time=5", "--mem=4G")])
def test_the_array_script_asks_for_memory_in_one_way(options, memory, submit, tmp_path):
    answer = run_array_script(tmp_path, "-o", options)
    assert answer.returncode == 0, answer.stderr
    for call in (tmp_path / "calls").read_text().splitlines():
        assert re.findall(r"--mem\S*", call + " ".join(re.findall("^#SBATCH.*", ARRAY.read_text(), re.M))) == [memory]


def test_the_array_script_names_the_arrays_that_stand(submit, tmp_path, monkeypatch):
    monkeypatch.setenv("SUBMIT_LIMIT", "1")
    answer = run_array_script(tmp_path)
    assert answer.returncode == 1
    assert re.search(r"arrays that stand: .*1001\.", answer.stderr)


def test_the_array_script_submits_the_subjects_of_a_list_once_they_are_checked(submit, tmp_path):
    make_dataset(tmp_path / "in", ("02", "03"), shape=(6, 6, 2))
    (tmp_path / "list.txt").write_text("01 03 04", encoding="utf-16")
    answer = run_array_script(tmp_path, "-s", "list.txt")
    assert (answer.returncode, (tmp_path / "calls").exists()) == (18, False)
    assert "list.txt lists '04' (line 1)" in answer.stderr

    (tmp_path / "list.txt").write_text("01 03", encoding="utf-16")
    assert run_array_script(tmp_path, "-s", "list.txt").returncode == 0
    assert next(tmp_path.glob("sparsefod-jobs.*/subjects-*")).read_text() == "01\n03\n"
    assert "--array=0-1 " in (tmp_path / "calls").read_text()


def test_the_array_script_reads_a_list_in_the_image_if_the_package_is_not_installed(submit, tmp_path):
    # The stand-in for Apptainer runs what follows the image, from the real installation.
    programs = {"sparsefod": "exit 127", "apptainer": f'shift 7; exec "{Path(sys.executable).parent}/$@"'}
    for name, script in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "app.sif").touch()
    (tmp_path / "list.tsv").write_text("participant_id\tage\nsub-01\t34\n")
    assert run_array_script(tmp_path, "-i", "app.sif", "-s", "list.tsv").returncode == 0
    assert next(tmp_path.glob("sparsefod-jobs.*/subjects-*")).read_text() == "01\n"


def run_array_script(folder, *options):
    for name, script in {"scontrol": "echo MaxArraySize = 1001", "bids-sparsefod": ""}.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    return subprocess.run([ARRAY, *options, "in", "out"], cwd=folder, capture_output=True, text=True, check=False)
