"""A scan's ``--bvec-fix`` outlasts the run that gave it."""

import numpy as np
import pytest
from app_runs import QUICK, make_dataset, read_sidecar, run, scan_path


def fixes(output):
    return [read_sidecar(output, subject=subject)["Input"]["BvecFix"] for subject in ("01", "02")]


@pytest.fixture
def mended(tmp_path):
    dataset, output = make_dataset(tmp_path / "in", ("01", "02"), shape=(6, 6, 3)), tmp_path / "out"
    assert run(dataset, output, *QUICK, "--participant-label", "01", "--bvec-fix", "flip-x") == 0
    return dataset, output


def test_it_lasts_through_the_studys_command_until_it_is_withdrawn(mended, capsys):
    for flags in ((), ("--force",), ("--noise", 30)):
        assert run(*mended, *QUICK, *flags) == 0
        assert fixes(mended[1]) == ["flip-x", None]
        assert "keeping its earlier --bvec-fix flip-x" in capsys.readouterr().err
    for flags in (("--bvec-fix", "none"), ()):
        assert run(*mended, *QUICK, *flags) == 0
        assert fixes(mended[1]) == [None, None]


def test_it_ends_when_the_file_itself_is_mended(mended, capsys):
    bvec = scan_path(mended[0], extension=".bvec")
    np.savetxt(bvec, np.loadtxt(bvec) * [[-1], [1], [1]])
    assert run(*mended, *QUICK) == 0
    assert fixes(mended[1]) == [None, None]
    assert "gradient files have changed" in capsys.readouterr().err
