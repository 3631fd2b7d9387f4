"""``--atlas``: with a fit, added to finished results, and changed."""

import shutil

import numpy as np
import pytest
from app_runs import map_path, run
from tract_cohort import SICK, bundles, write_atlas, write_cohort

from bids_sparsefod.io.files.tables import read_table

STEM = "sub-01/dwi/sub-01_model-sparsefod"


def fit(study, output, *flags):
    return run(study / "raw", output, "--participant-label", "01", "--mask", "auto", *flags)


def fitted_at(output):
    return map_path(output, "fod", method="sparsefod").stat().st_mtime_ns


def table(output):
    return read_table(output / f"{STEM}_desc-tracts_stats.tsv")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracts")
    write_cohort(folder / "raw", n_each=1)
    write_atlas(folder / "atlas")
    assert fit(folder, folder / "plain") == 0
    return folder


@pytest.fixture
def finished(study, tmp_path):
    return shutil.copytree(study / "plain", tmp_path / "out")


def test_adding_an_atlas_fits_nothing_and_gives_what_one_run_would(study, finished, tmp_path, capsys):
    before = fitted_at(finished)
    assert fit(study, finished, "--atlas", study / "atlas") == 0
    assert fitted_at(finished) == before
    assert fit(study, tmp_path / "at-once", "--atlas", study / "atlas", "--nprocs", 2) == 0
    assert table(finished) == table(tmp_path / "at-once")
    (row,) = (row for row in table(finished) if row["tract"] == SICK)
    assert 0.5 < float(row["density"]) < 1.3 and 0.4 < float(row["fa"]) < 0.85
    page = (finished / "sub-01.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Measures of the tracts", "An atlas of named bundles was fitted"))
    assert "No figures were drawn" not in page

    capsys.readouterr()
    for flags in (("--atlas", study / "atlas"), ()):
        assert fit(study, finished, *flags) == 0
        assert "1 skipped" in capsys.readouterr().out and table(finished)


def test_another_atlas_replaces_the_tracts_and_their_streamlines(study, finished, tmp_path):
    before, smaller = fitted_at(finished), write_atlas(tmp_path / "smaller")
    (smaller / "CG.tck").unlink()
    assert fit(study, finished, "--atlas", study / "atlas", "--export", "tracts") == 0
    assert sorted(path.stem for path in (finished / f"{STEM}_tracts").iterdir()) == list(bundles())
    assert fit(study, finished, "--atlas", smaller) == 0
    assert len(table(finished)) == len(bundles()) - 1
    assert not (finished / f"{STEM}_tracts").exists()
    assert fitted_at(finished) == before


def test_an_atlas_that_does_not_fit_reaches_the_log_and_both_verdicts(study, finished, tmp_path, capsys):
    on_its_side = write_atlas(tmp_path / "wrong", np.roll(np.eye(3), 1, axis=0))
    assert fit(study, finished, "--atlas", on_its_side) == 0
    assert "The atlas does not fit this head" in capsys.readouterr().err
    assert "<h1>Check before use" in (finished / "sub-01.html").read_text(encoding="utf-8")
    assert run(study / "raw", finished, "--participant-label", "01", level="group") == 0
    assert read_table(finished / "group_metrics.tsv")[0]["verdict"] == "check"
    assert {row["density"] for row in read_table(finished / "group_tracts.tsv")} == {"n/a"}


def test_a_corrupt_atlas_is_refused_before_any_work(study, tmp_path, capsys):
    atlas = write_atlas(tmp_path / "atlas")
    (atlas / "CC.tck").write_bytes(b"mrtrix tracks\ncut short")
    assert fit(study, tmp_path / "out", "--atlas", atlas) == 65
    assert "CC.tck" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "with_atlas", "message"),
    [
        (("--export", "tracts"), False, "Add --atlas"),
        (("--method", "srl1"), True, "--atlas has no effect"),
        (("--response-only",), True, "stops before the fit"),
    ],
)
def test_flags_that_would_do_nothing_are_refused(study, tmp_path, capsys, flags, with_atlas, message):
    assert fit(study, tmp_path, *flags, *(("--atlas", study / "atlas") if with_atlas else ())) == 64
    assert message in capsys.readouterr().err
