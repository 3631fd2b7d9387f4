"""One fibre method on one masked, calibrated scan."""

from collections.abc import Mapping
from typing import Any

from nipype.pipeline.engine import Workflow

from bids_sparsefod.interfaces.fibres import BuildDictionary, ComputeFOD, FindPeaks, FitFibres, MapFibres
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.table import DEFAULT_METHOD
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, identity_node, same, step_node


def init_fibres_wf(
    *,
    method: str = DEFAULT_METHOD,
    settings: Mapping[str, Any] | None = None,
    budget: Budget = DEFAULT_BUDGET,
    name: str = "fibres_wf",
) -> Workflow:
    """Build the dictionary, fit it, and make the peaks, the FOD and the other maps.

    Inputs
    ------
    scan_file, calibration_file
        From :func:`~bids_sparsefod.workflows.preparation.init_preparation_wf`.
    source
        Optional: the scan's file, which messages name.

    Outputs
    -------
    fit_file
        Each voxel's weighted axes.
    maps_file
        The images, for :class:`~bids_sparsefod.interfaces.derivatives.WriteDerivatives`.

    Examples
    --------
    After the example of ``Calibrate``:

    >>> from glob import glob
    >>> from os.path import abspath
    >>> from bids_sparsefod.workflows import init_fibres_wf
    >>> workflow = init_fibres_wf(method="nnls")
    >>> workflow.base_dir = "work"
    >>> workflow.inputs.inputnode.scan_file = abspath("scan.arrays")
    >>> workflow.inputs.inputnode.calibration_file = abspath("calibration.arrays")
    >>> graph = workflow.run()
    >>> glob("work/*/*/maps.arrays")
    ['work/fibres_wf/maps/maps.arrays']
    """
    choose_method(method, settings, "fibres")
    inputnode = identity_node("inputnode", ["source", "scan_file", "calibration_file"])
    outputnode = identity_node("outputnode", ["fit_file", "maps_file"])
    threads = budget.threads
    dictionary = step_node(BuildDictionary(), "dictionary")
    fitter = FitFibres(method=method, settings=dict(settings or {}))
    fit = step_node(fitter, "fit", threads=threads, mem_gb=budget.fit_gb)
    peaks = step_node(FindPeaks(), "peaks", threads=threads, mem_gb=budget.mem_gb(floats_per_voxel=100))
    fod = step_node(ComputeFOD(), "fod", threads=threads, mem_gb=budget.mem_gb(floats_per_voxel=150))
    maps = step_node(MapFibres(), "maps", threads=threads, mem_gb=budget.mem_gb(signals=1, floats_per_voxel=150))

    scan = same("source", "scan_file", "calibration_file")
    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, dictionary, scan),
        (inputnode, fit, scan),
        (dictionary, fit, same("dictionary_file")),
        (fit, peaks, same("fit_file")),
        (fit, fod, same("fit_file")),
        (inputnode, maps, scan),
        (fit, maps, same("fit_file")),
        (peaks, maps, same("peaks_file")),
        (fod, maps, same("fod_file")),
        (fit, outputnode, same("fit_file")),
        (maps, outputnode, same("maps_file")),
    ])  # fmt: skip
    return workflow
