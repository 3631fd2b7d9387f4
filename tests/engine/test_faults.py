"""Failures, kills, reruns and many jobs at once."""

import gzip
import io
import json
import multiprocessing
import os
import resource
import shutil
import signal
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from app_runs import (
    QUICK,
    angles,
    make_dataset,
    map_path,
    read_map,
    read_sidecar,
    result_bytes,
    run,
    scan_path,
    start,
    validator_errors,
    visible_files,
    wait,
    watch_fits,
)

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.derivatives import writing as derivatives
from bids_sparsefod.io.derivatives.records import read_records
from bids_sparsefod.io.files.atomic import atomic_path
from bids_sparsefod.workflows.plan import ledger

FIRST = ("--participant-label", "01")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return make_dataset(tmp_path_factory.mktemp("faults") / "in", ("01", "02"))


@pytest.fixture(scope="module")
def clean(original):
    """The results of a run in which nothing went wrong."""
    assert run(original, original.parent / "clean", *QUICK) == 0
    return result_bytes(original.parent / "clean")


@pytest.fixture
def dataset(original, tmp_path):
    return shutil.copytree(original, tmp_path / "in")


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def multiproc(tmp_path):
    (tmp_path / "plugin.yml").write_text("plugin: MultiProc\n")
    return ("--use-plugin", tmp_path / "plugin.yml")


def statuses(output):
    return {(record.subject, record.method): record.status for record in read_records(output)}


def assert_all_whole(output):
    for name in visible_files(output):
        if name.endswith(".gz"):
            gzip.decompress((output / name).read_bytes())
        elif name.endswith(".json"):
            json.loads((output / name).read_text())


def raiser(error):
    def raise_error(*arguments):
        raise error

    return raise_error


def test_a_bad_scan_does_not_stop_the_others(dataset, output, clean, capsys):
    scan_path(dataset, "01", ".bval").write_text("0 1000\n")
    assert run(dataset, output, *QUICK) == 65
    summary = capsys.readouterr().out
    assert "2 scans: 1 finished, 1 failed." in summary
    assert "Failed: sub-01_dwi.nii.gz (nnls)" in summary
    assert result_bytes(output) == {name: content for name, content in clean.items() if "sub-02" in name}
    assert statuses(output) == {("01", "nnls"): "failed", ("02", "nnls"): "finished"}


def test_a_folder_that_cannot_be_read_does_not_stop_the_others(dataset, output, monkeypatch, capsys):
    list_folder = Path.iterdir

    def deny_first_subject(folder):  # Permissions would not bind a test that runs as root.
        if folder.is_relative_to(dataset / "sub-01"):
            raise PermissionError(13, "Permission denied", str(folder))
        return list_folder(folder)

    monkeypatch.setattr(Path, "iterdir", deny_first_subject)
    assert run(dataset, output, *QUICK) == 66
    assert "Permission denied" in capsys.readouterr().err
    assert statuses(output) == {("01", "nnls"): "failed", ("02", "nnls"): "finished"}


@pytest.mark.parametrize("how", ["in this process", "in workers", "by MultiProc"])
def test_a_failed_method_does_not_stop_the_others(how, dataset, output, multiproc, monkeypatch, capfd):
    watch_fits(monkeypatch, raiser(BadDataError("Too odd. Try another.")), "mp")
    flags = {"in this process": (), "in workers": ("--nprocs", 2), "by MultiProc": multiproc}[how]
    assert run(dataset, output, *QUICK, "--method", "mp", *flags) == 65
    log = capfd.readouterr().err
    assert f"{scan_path(dataset, '02')}: Too odd. Try another.\n" in log
    assert "Traceback" not in log
    assert statuses(output) == {
        (subject, method): status
        for subject in ("01", "02")
        for method, status in [("mp", "failed"), ("nnls", "finished")]
    }


@pytest.mark.parametrize(("error", "words"), [(KeyError("bug"), "KeyError: 'bug'"), (MemoryError(), "memory")])
def test_an_unforeseen_failure_shows_its_traceback_only_if_asked(error, words, dataset, output, monkeypatch, capsys):
    watch_fits(monkeypatch, raiser(error))
    assert run(dataset, output, *QUICK, *FIRST) == 1
    log = capsys.readouterr().err
    assert words in log
    assert "Traceback" not in log
    assert run(dataset, output, *QUICK, *FIRST, "-v") == 1
    assert "raise_error" in capsys.readouterr().err


@pytest.mark.parametrize("by_multiproc", [False, True])
def test_a_killed_worker_fails_the_run(by_multiproc, dataset, output, multiproc, monkeypatch, capfd):
    watch_fits(monkeypatch, lambda scan: os.kill(os.getpid(), signal.SIGKILL))
    assert wait(start(lambda: run(dataset, output, *QUICK, "--nprocs", 2, *(multiproc * by_multiproc)))) == 1
    printed = capfd.readouterr()
    assert "worker process was killed" in printed.out
    assert "Traceback" not in printed.err
    assert "finished" not in statuses(output).values()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_stops_everything_and_leaves_no_temporary_files(number, dataset, output, monkeypatch, capsys):
    scratch = output.parent / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    fits = watch_fits(monkeypatch, lambda scan: signal.raise_signal(number))
    assert run(dataset, output, *QUICK) == 128 + number
    assert len(fits) == 1
    assert "Traceback" not in capsys.readouterr().err
    assert not result_bytes(output)
    assert not list(scratch.iterdir())


def test_stopping_the_command_stops_its_workers(dataset, output, monkeypatch):
    def stop_parent_and_wait(scan):
        os.kill(multiprocessing.parent_process().pid, signal.SIGTERM)
        signal.pause()

    watch_fits(monkeypatch, stop_parent_and_wait)
    assert wait(start(lambda: run(dataset, output, *QUICK, "--nprocs", 2))) == 128 + signal.SIGTERM


def test_workers_do_not_outlive_a_killed_command(dataset, output, monkeypatch):
    def kill_parent_and_wait(scan):
        os.kill(multiprocessing.parent_process().pid, signal.SIGKILL)
        signal.pause()

    watch_fits(monkeypatch, kill_parent_and_wait)
    watched, held = multiprocessing.Pipe(duplex=False)  # It closes when the last process that inherits it ends.
    command = start(lambda: run(dataset, output, *QUICK, "--nprocs", 2))
    held.close()
    assert wait(command) == -signal.SIGKILL
    assert watched.poll(60)


@pytest.mark.parametrize("work", ["work", "wörk [1]"])
def test_a_kill_while_writing_leaves_whole_files_and_the_rerun_resumes(work, dataset, output, clean, monkeypatch):
    def die_half_way(values, mask, affine, path, space):
        with atomic_path(path) as temporary:
            temporary.write_bytes(b"\x1f\x8b half")
            os.kill(os.getpid(), signal.SIGKILL)

    flags = (*QUICK, "-w", output.parent / work)
    with monkeypatch.context() as patch:
        patch.setattr(derivatives, "save_masked", die_half_way)
        assert wait(start(lambda: run(dataset, output, *flags))) == -signal.SIGKILL
    assert_all_whole(output)
    assert statuses(output) == {("01", "nnls"): "started"}
    fits = watch_fits(monkeypatch)
    assert run(dataset, output, *flags) == 0
    assert len(fits) == 1  # of the second subject
    assert result_bytes(output) == clean
    assert not list(output.rglob("*partial*"))


@pytest.mark.parametrize("largest_file", [100, 20_000, 60_000])
def test_a_full_disk_is_reported_and_the_rerun_succeeds(largest_file, dataset, output, clean):
    flags = (*QUICK, "-w", output.parent / "work")

    def run_with_little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
        sys.stdout = sys.stderr = io.StringIO()
        return run(dataset, output, *flags)

    assert wait(start(run_with_little_room)) == 73
    assert_all_whole(output)
    assert run(dataset, output, *flags) == 0
    assert result_bytes(output) == clean


def test_a_finished_scan_is_skipped_unless_forced(dataset, output, monkeypatch, capsys):
    flags = (*QUICK, *FIRST, "-w", output.parent / "work")
    fits = watch_fits(monkeypatch)
    assert run(dataset, output, *flags) == 0
    written = map_path(output).stat().st_mtime_ns
    moved = dataset.rename(dataset.with_name("mounted elsewhere"))
    scan_path(moved).touch()
    assert run(moved, output, *flags, "--omp-nthreads", 2) == 0
    assert "1 skipped" in capsys.readouterr().out
    assert (len(fits), map_path(output).stat().st_mtime_ns) == (1, written)
    assert run(moved.rename(dataset), output, *flags, "--force") == 0
    assert len(fits) == 2


def test_a_lost_output_is_written_again(dataset, output, clean):
    assert run(dataset, output, *QUICK) == 0
    map_path(output, "fod").unlink()
    map_path(output, subject="02").write_bytes(b"")
    assert run(dataset, output, *QUICK) == 0
    assert result_bytes(output) == clean


def test_an_edit_that_keeps_size_and_date_is_noticed(dataset, output):
    flags = (*QUICK, *FIRST, "-w", output.parent / "work")
    assert run(dataset, output, *flags) == 0
    before, path = read_map(output), scan_path(dataset, extension=".bvec")
    stat, (x, y, z) = path.stat(), path.read_text().splitlines(keepends=True)
    path.write_text(z + y + x)
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert run(dataset, output, *flags) == 0
    assert np.median(angles(before[..., :3], read_map(output)[..., :3])) > 30


def test_a_new_setting_or_version_is_never_answered_from_the_cache(dataset, output, monkeypatch):
    flags = ("--method", "mp", "--no-report", *FIRST, "-w", output.parent / "work")
    fits = watch_fits(monkeypatch, method="mp")
    assert run(dataset, output, *flags, "--max-steps", 1) == 0
    assert map_path(output, "converged", method="mp").exists()
    assert run(dataset, output, *flags) == 0
    assert not map_path(output, "converged", method="mp").exists()  # It described the earlier result.
    assert run(dataset, output, *flags, "--response", "1.5e-3,0.2e-3") == 0
    assert read_sidecar(output, method="mp")["Calibration"]["Response"]["Axial"] == 1.5e-3
    monkeypatch.setattr(ledger, "__version__", "99")
    assert run(dataset, output, *flags, "--response", "1.5e-3,0.2e-3") == 0
    assert len(fits) == 4


def test_extras_are_added_to_a_finished_scan_and_kept(dataset, output, monkeypatch, capsys):
    fits = watch_fits(monkeypatch)
    for extra in ((), ("--export", "dyads"), ("--export", "fixels"), ("--export", "dyads")):
        assert run(dataset, output, *QUICK, *FIRST, "-w", output.parent / "work", *extra) == 0
    assert len(fits) == 1
    assert capsys.readouterr().out.count("1 skipped") == 1
    assert len(list(output.glob("sub-01/dwi/*/"))) == 2
    assert run(dataset, output, *QUICK, *FIRST, "--response", "1.5e-3,0.2e-3") == 0
    assert not list(output.glob("sub-01/dwi/*/"))


def test_results_do_not_depend_on_how_the_work_is_shared(dataset, tmp_path, clean, multiproc):
    ways = [("--nprocs", 2), ("--nprocs", 2, "--omp-nthreads", 2), ("--nprocs", 2, *multiproc)]
    for index, flags in enumerate(ways):
        assert run(dataset, tmp_path / str(index), *QUICK, *flags) == 0
        assert result_bytes(tmp_path / str(index)) == clean


def test_eight_jobs_share_the_output_the_work_folder_and_the_database(dataset, output, clean, require):
    shared = ("--method", "nnls", "-w", output.parent / "work", "--bids-database-dir", output.parent / "index")
    selections = [(), (), FIRST, FIRST, ("--participant-label", "02"), ("--participant-label", "02"), ("--force",), ()]
    barrier = multiprocessing.get_context("fork").Barrier(len(selections))

    def job(selection):
        barrier.wait()
        return run(dataset, output, *shared, *selection)

    processes = [start(partial(job, selection)) for selection in selections]
    assert [wait(process) for process in processes] == [0] * 8
    assert result_bytes(output) == clean
    assert all(record.stands(output) for record in read_records(output))
    assert validator_errors(require("bids-validator-deno"), output) == []
