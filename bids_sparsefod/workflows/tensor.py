"""One k-space method on one ISMRMRD file."""

from collections.abc import Mapping
from typing import Any

from nipype.pipeline.engine import Workflow

from bids_sparsefod.interfaces.tensor import CheckKSpace, FitTensors, MapTensors
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, identity_node, same, step_node


def init_tensor_wf(
    *,
    method: str = "mbjsc",
    settings: Mapping[str, Any] | None = None,
    mask: str = "auto",
    gradients: Mapping[str, Any] | None = None,
    budget: Budget = DEFAULT_BUDGET,
    name: str = "tensor_wf",
) -> Workflow:
    """Check the file, fit its tensors and make their maps.

    Without a ``mask_file``, ``mask`` is "auto" to compute one from the fit or "none". ``gradients`` holds fields of
    :class:`~bids_sparsefod.io.dwi.scan_files.GradientSettings`.

    Inputs
    ------
    kspace_file
        The ISMRMRD file.
    mask_file, source, input_digest
        Optional: the voxels to keep, the file that messages name, and a digest of the inputs' content.

    Outputs
    -------
    fit_file
        The tensors and S0 on the whole grid.
    maps_file, notes_file
        For :class:`~bids_sparsefod.interfaces.derivatives.WriteDerivatives`.
    sampling_file
        Which lines were acquired, for the report.

    Examples
    --------
    After ``sparsefod simulate study --shape 16 16 4`` and ``sparsefod simulate raw --kspace study``:

    >>> from glob import glob
    >>> from os.path import abspath
    >>> from bids_sparsefod.workflows import init_tensor_wf
    >>> workflow = init_tensor_wf(method="mb", mask="none")
    >>> workflow.base_dir = "work"
    >>> workflow.inputs.inputnode.kspace_file = abspath("raw/sourcedata/sub-01/dwi/sub-01_dwi.h5")
    >>> graph = workflow.run()
    >>> glob("work/*/*/maps.arrays")
    ['work/tensor_wf/maps/maps.arrays']
    """
    choose_method(method, settings, "tensor")
    inputnode = identity_node("inputnode", ["source", "kspace_file", "mask_file", "input_digest"])
    outputnode = identity_node("outputnode", ["fit_file", "maps_file", "notes_file", "sampling_file"])
    reading = dict(gradients or {})
    check = step_node(CheckKSpace(gradients=reading), "check")
    fitter = FitTensors(method=method, settings=dict(settings or {}), gradients=reading)
    fit = step_node(fitter, "fit", threads=budget.threads, mem_gb=budget.fit_gb)
    maps = step_node(MapTensors(mask=mask), "maps", mem_gb=budget.mem_gb(floats_per_voxel=150))

    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, check, same("source", "kspace_file", "mask_file", "input_digest")),
        (inputnode, fit, same("source", "input_digest")),
        (check, fit, same("kspace_file")),
        (inputnode, maps, same("source", "mask_file", "input_digest")),
        (fit, maps, same("fit_file")),
        (check, outputnode, same("notes_file", "sampling_file")),
        (fit, outputnode, same("fit_file")),
        (maps, outputnode, same("maps_file")),
    ])  # fmt: skip
    return workflow
