"""Progress is a bar on a terminal and plain lines elsewhere."""

import logging
import sys

import pytest

from bids_sparsefod.interfaces import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_progress(terminal, monkeypatch, capsys, caplog):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    caplog.set_level(logging.INFO, "bids_sparsefod")
    show = progress.Progress("scan.nii")
    for done in (1, 4):
        show("Fitting", done, 4)
    assert ("\rFitting:" in capsys.readouterr().err) == terminal
    assert caplog.messages == ([] if terminal else ["scan.nii: Fitting, 25%", "scan.nii: Fitting, 100%"])
