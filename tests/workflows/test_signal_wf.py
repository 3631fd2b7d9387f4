import numpy as np
import pytest

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.interfaces import FitSignal, RecoverScan
from bids_sparsefod.io.files import store
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.workflows import init_signal_wf

PHANTOM = make_phantom(shape=(8, 8, 2))
CALIBRATION = Calibration(PHANTOM.response, 50.0, 20.0)


def stored(scan, folder):
    return {
        "scan_file": store.save(scan, folder / "scan.npz"),
        "calibration_file": store.save(CALIBRATION, folder / "calibration.npz"),
    }


@pytest.mark.parametrize(("name", "settings"), [("srl1", {"eta": 0.1}), ("shl2", {"sh_degree": 4})])
def test_the_graph_gives_what_the_arrays_give(tmp_path, name, settings):
    scan = simulate_scan(PHANTOM, even_scheme(20))
    workflow = init_signal_wf(method=name, settings=settings, resample_to=30)
    workflow.base_dir = str(tmp_path)
    workflow.inputs.inputnode.trait_set(**stored(scan, tmp_path))
    nodes = {node.name: node for node in workflow.run().nodes}

    method, chosen = choose_method(name, settings)
    expected = method.fit(scan, CALIBRATION, chosen).recover(scan, even_axes(30))
    found = store.load(nodes["recover"].result.outputs.recovered_file, MaskedScan)
    np.testing.assert_allclose(found.signal, expected.signal, rtol=1e-6)


def test_the_interfaces_run_alone_with_their_defaults(tmp_path):
    files = stored(simulate_scan(PHANTOM, even_scheme(20)), tmp_path)
    fit_file = FitSignal(method="srl2", **files).run(cwd=tmp_path).outputs.fit_file
    outputs = RecoverScan(scan_file=files["scan_file"], fit_file=fit_file).run(cwd=tmp_path).outputs
    assert store.load(outputs.recovered_file, MaskedScan).signal.shape == (128, 65)


def test_a_refusal_names_the_scan(tmp_path):
    fit = FitSignal(method="srl1", source="short.nii.gz", **stored(simulate_scan(PHANTOM, even_scheme(5)), tmp_path))
    with pytest.raises(BadDataError, match=r"short\.nii\.gz: The shell at b=2000 has too few"):
        fit.run(cwd=tmp_path)


def test_a_fibre_method_is_refused():
    with pytest.raises(UsageError, match="nnls"):
        init_signal_wf(method="nnls")
