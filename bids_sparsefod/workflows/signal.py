"""One ridgelet or harmonic method on one masked, calibrated scan."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from bids_sparsefod.interfaces.signal import FitSignal, MapSignal, RecoverScan
from bids_sparsefod.io.files.text import require_file
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.signal.settings import DEFAULT_DIRECTIONS
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, identity_node, same, step_node


def init_signal_wf(
    *,
    method: str = "srl1",
    settings: Mapping[str, Any] | None = None,
    resample_to: int | str | Path = DEFAULT_DIRECTIONS,
    budget: Budget = DEFAULT_BUDGET,
    name: str = "signal_wf",
) -> Workflow:
    """Fit each shell, recover it at ``resample_to`` (a number of directions or a .bvec file), and make the maps.

    Inputs
    ------
    scan_file, calibration_file
        From :func:`~bids_sparsefod.workflows.preparation.init_preparation_wf`.
    bvec_convention, bvec_fix
        Optional: how the scan's own .bvec is read, and so a ``resample_to`` file. By default, by the BIDS rule.
    source
        Optional: the scan's file, which messages name.

    Outputs
    -------
    fit_file
        Each voxel's coefficients on each shell.
    recovered_file, maps_file
        The recovered scan and the images, for :class:`~bids_sparsefod.interfaces.derivatives.WriteDerivatives`.

    Examples
    --------
    After the example of ``Calibrate``:

    >>> from glob import glob
    >>> from os.path import abspath
    >>> from bids_sparsefod.workflows import init_signal_wf
    >>> workflow = init_signal_wf(method="srl1", resample_to=60)
    >>> workflow.base_dir = "work"
    >>> workflow.inputs.inputnode.scan_file = abspath("scan.arrays")
    >>> workflow.inputs.inputnode.calibration_file = abspath("calibration.arrays")
    >>> graph = workflow.run()
    >>> glob("work/*/*/recovered.arrays")
    ['work/signal_wf/recover/recovered.arrays']
    """
    choose_method(method, settings, "signal")
    if isinstance(resample_to, str | Path):
        resample_to = str(require_file(resample_to).absolute())
    inputnode = identity_node("inputnode", ["source", "scan_file", "calibration_file", "bvec_convention", "bvec_fix"])
    outputnode = identity_node("outputnode", ["fit_file", "recovered_file", "maps_file"])
    threads, mem_gb = budget.threads, budget.fit_gb
    fit = step_node(FitSignal(method=method, settings=dict(settings or {})), "fit", threads=threads, mem_gb=mem_gb)
    recover = step_node(RecoverScan(resample_to=resample_to), "recover", threads=threads, mem_gb=mem_gb)
    maps = step_node(MapSignal(), "maps", threads=threads, mem_gb=mem_gb)

    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, fit, same("source", "scan_file", "calibration_file")),
        (inputnode, recover, same("source", "scan_file", "bvec_convention", "bvec_fix")),
        (fit, recover, same("fit_file")),
        (inputnode, maps, same("source", "scan_file")),
        (fit, maps, same("fit_file")),
        (fit, outputnode, same("fit_file")),
        (recover, outputnode, same("recovered_file")),
        (maps, outputnode, same("maps_file")),
    ])  # fmt: skip
    return workflow
