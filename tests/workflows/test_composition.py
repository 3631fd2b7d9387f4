"""Our builders and interfaces in other people's graphs."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from app_runs import QUICK, angles, make_dataset, map_path, run, scan_path, watch_fits

from bids_sparsefod import interfaces, workflows
from bids_sparsefod.errors import UsageError
from bids_sparsefod.io.files import store
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.model.fibres.peaks import Peaks

ENDS = {"dwi_file": ".nii.gz", "bval_file": ".bval", "bvec_file": ".bvec"}
FIBRE_METHODS = [name for name, method in METHODS.items() if method.family == "fibres"]


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return make_dataset(tmp_path_factory.mktemp("composition") / "in", shape=(8, 8, 2))


@pytest.fixture(scope="module")
def prepared(dataset):
    """The outputs of the interfaces that come before a fit, run one by one with no graph."""
    folder, values = dataset.parent, {field: scan_path(dataset, extension=end) for field, end in ENDS.items()}
    steps = [
        (interfaces.CheckScan(mask="none"), list(ENDS)),
        (interfaces.FindMask(), ["checked_file"]),
        (interfaces.LoadScan(), ["checked_file", "mask_file"]),
        (interfaces.Calibrate(), ["scan_file"]),
        (interfaces.BuildDictionary(), ["scan_file", "calibration_file"]),
    ]
    for step, fields in steps:
        values |= step.run(cwd=folder, **{field: values[field] for field in fields}).outputs.get()
    return {field: values[field] for field in ("scan_file", "calibration_file", "dictionary_file")}


@pytest.mark.parametrize("method", FIBRE_METHODS)
def test_every_fibre_method_is_an_interface(method, dataset, prepared, tmp_path):
    fit_file = interfaces.FitFibres(method=method, **prepared).run(cwd=tmp_path).outputs.fit_file
    peaks = store.load(interfaces.FindPeaks(fit_file=fit_file).run(cwd=tmp_path).outputs.peaks_file, Peaks)
    truth = nib.load(next(dataset.rglob("*param-peaks_dwimap.nii.gz"))).get_fdata().reshape(len(peaks.vectors), -1, 3)
    errors = angles(truth, peaks.vectors[:, :1]).min(axis=1)
    assert np.median(errors[truth.any(axis=(1, 2))]) < 10


def test_the_builder_gives_the_apps_result_and_caches_it(dataset, tmp_path, monkeypatch):
    assert run(dataset, tmp_path / "app", *QUICK) == 0
    fits = watch_fits(monkeypatch)
    for threads in (1, 2):
        workflow = workflows.init_sparsefod_wf(method="nnls", mask="none", budget=workflows.Budget(threads=threads))
        workflow.base_dir = tmp_path
        workflow.inputs.inputnode.trait_set(**{field: scan_path(dataset, extension=end) for field, end in ENDS.items()})
        (images,) = (node for node in workflow.run().nodes if node.name == "images")
    assert len(fits) == 1
    assert Path(images.result.outputs.peaks_file).read_bytes() == map_path(tmp_path / "app").read_bytes()


def test_a_wrong_method_or_setting_is_refused_when_the_graph_is_built():
    with pytest.raises(UsageError, match="does not recover fibres"):
        workflows.init_fibres_wf(method="srl1")
    with pytest.raises(UsageError, match="no setting 'rigde'"):
        workflows.init_sparsefod_wf(method="sdbf", settings={"rigde": 1})


@pytest.mark.parametrize("package", [interfaces, workflows])
def test_every_public_name_is_there_and_documented(package):
    manual = (Path(__file__).parents[2] / "docs/reference/api.md").read_text()
    for name in package.__all__:
        assert getattr(package, name).__name__ == name
        assert f"`{name}" in manual


def test_tiny_settings_have_hashes_of_their_own():
    fits = [interfaces.FitFibres(method="bp", settings={"tolerance": value}) for value in (1e-11, 1e-14, 1e-14)]
    first, second, third = (fit.inputs.get_hashval()[1] for fit in fits)
    assert first != second == third
