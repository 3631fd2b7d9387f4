"""From a scan's files to peaks and FOD images, as one part of someone else's graph."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from bids_sparsefod.interfaces.derivatives import WriteDerivatives
from bids_sparsefod.methods.table import DEFAULT_METHOD
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, across, identity_node, into, out_of, same, step_node
from bids_sparsefod.workflows.fibres import init_fibres_wf
from bids_sparsefod.workflows.preparation import FILE_INPUTS, init_preparation_wf


def init_sparsefod_wf(
    *,
    method: str = DEFAULT_METHOD,
    settings: Mapping[str, Any] | None = None,
    mask: str = "auto",
    response: Response | str | None = None,
    noise: float | str | Path | None = None,
    gradients: Mapping[str, Any] | None = None,
    keep_outliers: bool = False,
    keep_motion: bool = False,
    budget: Budget = DEFAULT_BUDGET,
    name: str = "sparsefod_wf",
) -> Workflow:
    """Run one fibre method on one scan. The images stay in the work folder, so an unchanged scan is not refitted.

    ``mask``, ``response``, ``noise``, ``gradients``, ``keep_outliers`` and ``keep_motion`` are those of
    :func:`~bids_sparsefod.workflows.preparation.init_preparation_wf`.

    Inputs
    ------
    dwi_file, bval_file, bvec_file
        The scan.
    mask_file
        Optional.

    Outputs
    -------
    peaks_file, fod_file, mask_file
        NIfTI images on the scan's grid, with directions in world axes.
    out_files
        Every image and sidecar, and the table of motion.

    Examples
    --------
    After ``sparsefod simulate study --shape 16 16 4``:

    >>> from glob import glob
    >>> from os.path import abspath
    >>> from bids_sparsefod.workflows import init_sparsefod_wf
    >>> workflow = init_sparsefod_wf()
    >>> workflow.base_dir = "work"
    >>> stem = abspath("study/sub-01/dwi/sub-01_dwi")
    >>> workflow.inputs.inputnode.dwi_file = f"{stem}.nii.gz"
    >>> workflow.inputs.inputnode.bval_file = f"{stem}.bval"
    >>> workflow.inputs.inputnode.bvec_file = f"{stem}.bvec"
    >>> graph = workflow.run()
    >>> glob("work/*/images/*param-fod*.nii.gz")
    ['work/sparsefod_wf/images/sub-01_model-sparsefod_param-fod_dwimap.nii.gz']
    """
    outputs = ("peaks_file", "fod_file", "mask_file", "out_files")
    inputnode, outputnode = identity_node("inputnode", FILE_INPUTS), identity_node("outputnode", outputs)
    preparation = init_preparation_wf(
        mask=mask,
        response=response,
        noise=noise,
        gradients=gradients,
        keep_outliers=keep_outliers,
        keep_motion=keep_motion,
        budget=budget,
    )
    fibres = init_fibres_wf(method=method, settings=settings, budget=budget)
    interface = WriteDerivatives(method=method, settings=dict(settings or {}))
    writer = step_node(interface, "images", threads=budget.threads, mem_gb=budget.mem_gb(floats_per_voxel=150))

    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, preparation, into(*FILE_INPUTS)),
        (preparation, fibres, across("source", "scan_file", "calibration_file")),
        (preparation, writer, out_of("source", "notes_file", "calibration_file", "aligned_file")),
        (fibres, writer, out_of("maps_file")),
        (writer, outputnode, same(*outputs)),
    ])  # fmt: skip
    return workflow
