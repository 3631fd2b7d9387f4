"""From a scan's files to peaks and FOD images, as one part of someone else's graph."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from bids_sparsefod.errors import UsageError
from bids_sparsefod.interfaces.derivatives import WriteDerivatives
from bids_sparsefod.interfaces.exports import ExportFibres
from bids_sparsefod.interfaces.geometry import ExportAligned
from bids_sparsefod.interfaces.predictions import ExportPredictions
from bids_sparsefod.io.derivatives.export_formats import ALIGNED, EXPORT_FORMATS, PREDICTED_FORMATS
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
    keep_distortion: bool = False,
    export: Sequence[str] = (),
    budget: Budget = DEFAULT_BUDGET,
    name: str = "sparsefod_wf",
) -> Workflow:
    """Run one fibre method on one scan. The images stay in the work folder, so an unchanged scan is not refitted.

    ``mask``, ``response``, ``noise``, ``gradients``, and the three ``keep_`` switches are those of
    :func:`~bids_sparsefod.workflows.preparation.init_preparation_wf`. ``export`` lists formats of ``--export``.

    Inputs
    ------
    dwi_file, bval_file, bvec_file
        The scan.
    mask_file, fieldmap_files
        Optional.

    Outputs
    -------
    peaks_file, fod_file, mask_file
        NIfTI images on the scan's grid, with directions in world axes.
    density_file
        The same, from the default method.
    fa_file, md_file
        The same, if ``export`` has "tensor".
    out_files
        Every image, sidecar and export, and the table of motion.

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
    images = ("peaks_file", "fod_file", "density_file", "mask_file")
    outputs = (*images, "fa_file", "md_file", "out_files")
    inputnode, outputnode = identity_node("inputnode", FILE_INPUTS), identity_node("outputnode", outputs)
    preparation = init_preparation_wf(
        mask=mask,
        response=response,
        noise=noise,
        gradients=gradients,
        keep_outliers=keep_outliers,
        keep_motion=keep_motion,
        keep_distortion=keep_distortion,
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
        (writer, outputnode, same(*images)),
    ])  # fmt: skip
    exporters = _add_exports(workflow, [export] if isinstance(export, str) else export, method, budget)
    listing = Node(Merge(1 + len(exporters)), name="listing", run_without_submitting=True)
    for number, node in enumerate([writer, *exporters], 1):
        workflow.connect(node, "out_files", listing, f"in{number}")
    workflow.connect(listing, "out", outputnode, "out_files")
    return workflow


def _add_exports(workflow: Workflow, formats: Sequence[str], method: str, budget: Budget) -> list[Node]:
    """Add and return the nodes that write some formats of ``--export``."""
    known = (*EXPORT_FORMATS, *PREDICTED_FORMATS, ALIGNED)
    if unknown := [name for name in formats if name not in known]:
        raise UsageError(f"export has {unknown[0]!r}. Choose from {', '.join(known)}.")
    preparation, fibres, writer, outputnode = map(
        workflow.get_node, ("preparation_wf", "fibres_wf", "images", "outputnode")
    )
    nodes, new_node = [], partial(step_node, threads=budget.threads, mem_gb=budget.fit_gb)
    if chosen := [name for name in EXPORT_FORMATS if name in formats]:
        nodes.append(node := new_node(ExportFibres(formats=chosen, stem=f"model-{method}"), "export"))
        workflow.connect([(preparation, node, out_of("source")), (fibres, node, out_of("maps_file"))])
    if chosen := [name for name in PREDICTED_FORMATS if name in formats]:
        nodes.append(node := new_node(ExportPredictions(formats=chosen), "predictions"))
        workflow.connect([
            (preparation, node, out_of("source", "scan_file", "calibration_file", "bvec_convention")),
            (fibres, node, out_of("fit_file")),
            (writer, node, same("sidecar_file")),
            (node, outputnode, same("fa_file", "md_file")),
        ])  # fmt: skip
    if ALIGNED in formats:
        nodes.append(node := new_node(ExportAligned(), "aligned"))
        workflow.connect(
            [(preparation, node, out_of("source", "aligned_file")), (writer, node, same("sidecar_file", "mask_file"))]
        )
    return nodes
