"""An atlas's named bundles, measured on one FOD."""

from pathlib import Path

from nipype.pipeline.engine import Workflow

from bids_sparsefod.interfaces.tracts import MeasureTracts
from bids_sparsefod.io.files.text import absolute
from bids_sparsefod.io.tracts.atlas import atlas_files
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, identity_node, same, step_node

_INPUTS = ("source", "fod_file", "fa_file", "md_file", "mask_file")
_OUTPUTS = ("tracts_file", "profiles_file", "streamline_files", "out_files")


def init_tracts_wf(
    *,
    atlas: Path | str,
    export_streamlines: bool = False,
    stem: Path | str | None = None,
    report_dir: Path | str | None = None,
    budget: Budget = DEFAULT_BUDGET,
    name: str = "tracts_wf",
) -> Workflow:
    """Fit the folder ``atlas``, with one .tck, .trk or .trx file for each bundle, to an FOD and measure the bundles.

    The files stay in the work folder, unless ``stem`` gives the start of their paths. With ``report_dir``, the app's
    output folder, the figures for the subject's page are drawn too.

    Inputs
    ------
    fod_file
        Any FOD in MRtrix3's basis, as NIfTI.
    fa_file, md_file, mask_file
        Optional: images on the FOD's grid.
    source
        Optional: the scan's file, which messages name.

    Outputs
    -------
    tracts_file, profiles_file
        Tables with a row for each bundle, and for each point along it.
    streamline_files
        With ``export_streamlines``, each bundle in the scan's world.
    out_files
        Every file that was written.

    Examples
    --------
    After the example of ``MeasureTracts``:

    >>> from glob import glob
    >>> from os.path import abspath
    >>> from bids_sparsefod.workflows import init_tracts_wf
    >>> workflow = init_tracts_wf(atlas="atlas", export_streamlines=True)
    >>> workflow.base_dir = "work"
    >>> workflow.inputs.inputnode.fod_file = abspath(glob("work/*/images/*param-fod*.nii.gz")[0])
    >>> graph = workflow.run()
    >>> glob("work/tracts_wf/*/*_tracts/*")
    ['work/tracts_wf/measure/sub-01_model-sparsefod_tracts/line.tck']
    """
    atlas_files(atlas)  # Refuses what is no atlas now, and not after a fit.
    inputnode, outputnode = identity_node("inputnode", _INPUTS), identity_node("outputnode", _OUTPUTS)
    places = {"atlas": atlas, "stem": stem, "report_dir": report_dir}
    interface = MeasureTracts(
        export_streamlines=export_streamlines, **{key: str(absolute(path)) for key, path in places.items() if path}
    )
    measure = step_node(interface, "measure", threads=budget.threads, mem_gb=budget.mem_gb(floats_per_voxel=300))

    workflow = Workflow(name=name)
    workflow.connect([(inputnode, measure, same(*_INPUTS)), (measure, outputnode, same(*_OUTPUTS))])
    return workflow
