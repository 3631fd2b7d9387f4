"""The app's graph for one scan: prepare it once, then for each method fit, write, export, measure and report."""

import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from bids_sparsefod.interfaces.derivatives import FinishRecord, WriteDerivatives, WriteResponse
from bids_sparsefod.interfaces.geometry import ExportAligned
from bids_sparsefod.interfaces.predictions import ExportPredictions
from bids_sparsefod.interfaces.report import SubjectReport
from bids_sparsefod.io.derivatives.export_formats import ALIGNED, EXPORT_FORMATS, PREDICTED_FORMATS, TRACTS
from bids_sparsefod.io.derivatives.records import RESPONSE_ONLY, Record, records_folder
from bids_sparsefod.io.files.atomic import atomic_path
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.workflows.base import across, identity_node, into, out_of, same, step_node, step_nodes
from bids_sparsefod.workflows.fibres import init_fibres_wf
from bids_sparsefod.workflows.plan.job import ImageJob, Job, KSpaceJob
from bids_sparsefod.workflows.plan.ledger import ScanPlan, blank_record, record_failure
from bids_sparsefod.workflows.plan.options import Options
from bids_sparsefod.workflows.preparation import init_preparation_wf
from bids_sparsefod.workflows.report import init_report_wf

_CALIBRATED = ("source", "scan_file", "calibration_file")
_PREPARED = (*_CALIBRATED, "notes_file", "b0_file", "outliers_file", "aligned_file", "bvec_convention")
_DESCRIBING = ("notes_file", "calibration_file", "aligned_file")  # of images; k-space has its own notes
_ONLY_FOR_REPORT = {"fibres": (), "signal": ("recovered_file",), "tensor": ("sampling_file",)}
_KSPACE = ("source", "kspace_file", "mask_file", "input_digest")


def init_scan_wf(plan: ScanPlan) -> Workflow:
    """Return the graph that ends by finishing a plan's pending records. Its inputs are all set.

    A step that fails marks the records that depend on it as failed.
    """
    job = plan.job
    inputnode = identity_node("inputnode", ["input_digest"])
    inputnode.inputs.input_digest = plan.input_digest
    workflow = Workflow(name=job.name)
    methods = {record.method: _init_method_wf(job, record) for record in plan.pending}
    for name, method in methods.items():
        _record_failures(method, job, [name])
    fitted = {record.method for record in plan.to_fit}
    for name in sorted(methods.keys() - fitted):
        workflow.connect([(inputnode, methods.pop(name), into("input_digest"))])
    if not methods:
        return workflow
    if isinstance(job, ImageJob):
        preparation = init_preparation_wf(
            noise=job.options.noise,
            response=job.options.response,
            keep_outliers=job.options.keep_outliers,
            keep_motion=job.options.keep_motion,
            keep_distortion=job.options.keep_distortion,
            budget=job.budget,
            **_reading(job.options),
        )
        _set_inputs(preparation, job, scan_files=job.files)
        _record_failures(preparation, job, list(methods))
        workflow.connect([(inputnode, preparation, into("input_digest"))])
        workflow.connect([(preparation, method, across(*_PREPARED)) for method in methods.values()])
    else:
        for method in methods.values():
            _set_inputs(method, job, source=str(job.source), kspace_file=str(job.source))
            workflow.connect([(inputnode, method, into("input_digest"))])
    return workflow


def method_wf_name(method: str) -> str:
    """Return the name of one method's part of a scan's graph."""
    return f"{method}_wf"


def write_graph(job: Job) -> None:
    """Write a scan's whole graph in Graphviz's language, and as a picture if Graphviz is there."""
    workflow = init_scan_wf(ScanPlan(job, "", tuple(blank_record(job, method) for method in job.methods), ()))
    kind = "_kspace" if isinstance(job, KSpaceJob) else ""
    path = records_folder(job.options.output_dir, job.destination.subject) / f"{job.destination.stem}{kind}_graph.dot"
    with atomic_path(path) as temporary:
        workflow.write_hierarchical_dotfile(str(temporary), colored=True)
    if dot := shutil.which("dot"):
        with atomic_path(path.with_suffix(".svg")) as temporary:
            subprocess.run([dot, "-Tsvg", "-o", temporary, path], check=False)


def _record_failures(workflow: Workflow, job: Job, methods: list[str]) -> None:
    on_failure = partial(record_failure, job, methods)
    for node in step_nodes(workflow):
        node.on_failure = on_failure


def _reading(options: Options) -> dict[str, Any]:
    return {"mask": "auto" if options.mask_file else options.mask, "gradients": asdict(options.gradients)}


def _set_inputs(workflow: Workflow, job: Job, **values: Any) -> None:
    if job.options.mask_file:
        values["mask_file"] = str(job.options.mask_file)
    workflow.get_node("inputnode").inputs.trait_set(**values)


def _init_method_wf(job: Job, record: Record) -> Workflow:
    """Everything of one method. It shares no last node with the others, so its failure leaves them alone."""
    options = job.options
    workflow = Workflow(name=method_wf_name(record.method))
    inputnode = identity_node("inputnode", list(dict.fromkeys(_PREPARED + _KSPACE)))
    place = {"destination": job.destination, "output_dir": str(options.output_dir)}
    place |= {"bids_dir": str(options.bids_dir)} if options.bids_dir else {}
    finish = step_node(FinishRecord(output_dir=str(options.output_dir), record=record), "record")
    page = step_node(SubjectReport(output_dir=str(options.output_dir), subject=record.subject), "subject_report")
    page.inputs.page = not options.no_report
    workflow.connect([(finish, page, [("record_file", "after")])])
    if record.sidecar:  # The fit stands.
        tracts = _connect_tracts(workflow, job, record.method, finish)
        images = {
            f"{name}_file": job.destination.map_path(record.method, name, ".nii.gz") for name in ("fod", "fa", "md")
        }
        tracts.inputs.inputnode.trait_set(**{field: str(path) for field, path in images.items()})
        inputnode.inputs.source = str(job.source)
        workflow.connect([(inputnode, tracts, into("source"))])
        return workflow
    if record.method == RESPONSE_ONLY:
        writer = step_node(WriteResponse(**place), "ds_response")
        workflow.connect([(inputnode, writer, same("scan_file"))])
    else:
        interface = WriteDerivatives(method=record.method, settings=options.settings[record.method], **place)
        # A recovered scan can be as large as anything that the fit holds.
        recovers = METHODS[record.method].family == "signal"
        mem_gb = job.budget.fit_gb if recovers else job.budget.mem_gb(floats_per_voxel=150)
        writer = step_node(interface, "ds_maps", threads=job.budget.threads, mem_gb=mem_gb)
        fit = _connect_fit(workflow, job, record.method, inputnode, writer)
        _connect_extras(workflow, job, record.method, inputnode, fit, writer, finish)
        if METHODS[record.method].family == "fibres":
            export = _prediction_node(job)
            workflow.connect([
                (inputnode, export, same(*_CALIBRATED, "bvec_convention")),
                (fit, export, out_of("fit_file")),
                (writer, export, same("sidecar_file")),
                (export, finish, [("out_files", "prediction_files")]),
            ])  # fmt: skip
            if options.atlas:
                tracts = _connect_tracts(workflow, job, record.method, finish)
                workflow.connect([
                    (inputnode, tracts, into("source")),
                    (writer, tracts, into("fod_file")),
                    (export, tracts, into("fa_file", "md_file")),
                ])  # fmt: skip
        if ALIGNED in options.exports(METHODS[record.method].family):
            _connect_aligned_export(workflow, job, inputnode, writer, finish)
    workflow.connect([
        (inputnode, writer, same("source", *(() if isinstance(job, KSpaceJob) else _DESCRIBING))),
        (writer, finish, [("sidecar_file", "sidecar_file"), ("out_files", "derivative_files")]),
    ])  # fmt: skip
    return workflow


def _connect_fit(workflow: Workflow, job: Job, method: str, inputnode: Node, writer: Node) -> Workflow:
    """Add the builder of the method's family. Those of the other families are not even imported."""
    options = job.options
    common: dict[str, Any] = {"method": method, "settings": options.settings[method], "budget": job.budget}
    match METHODS[method].family:
        case "fibres":
            fit = init_fibres_wf(**common)
            inputs, outputs = into(*_CALIBRATED), out_of("maps_file")
        case "signal":
            from bids_sparsefod.workflows.signal import init_signal_wf

            fit = init_signal_wf(resample_to=options.target, **common)
            fit.inputs.inputnode.bvec_fix = options.bvec_fix
            inputs, outputs = into(*_CALIBRATED, "bvec_convention"), out_of("maps_file", "recovered_file")
        case "tensor":
            from bids_sparsefod.workflows.tensor import init_tensor_wf

            fit = init_tensor_wf(**_reading(options), **common)
            inputs, outputs = into(*_KSPACE), out_of("maps_file", "notes_file")
    workflow.connect([(inputnode, fit, inputs), (fit, writer, outputs)])
    return fit


def _connect_aligned_export(workflow: Workflow, job: Job, inputnode: Node, writer: Node, finish: Node) -> None:
    mem_gb = job.budget.mem_gb(floats_per_voxel=150)
    export = step_node(
        ExportAligned(destination=job.destination), "ds_aligned", threads=job.budget.threads, mem_gb=mem_gb
    )
    workflow.connect([
        (inputnode, export, same("source", "aligned_file")),
        (writer, export, same("sidecar_file", "mask_file")),
        (export, finish, [("out_files", "alignment_files")]),
    ])  # fmt: skip


def _prediction_node(job: Job) -> Node:
    """Return the step that writes a fibre fit's FA and MD, and its tensors or predicted scan if they were asked for.

    FA and MD need the fit, which is not kept, so they are always written: tracts can then be measured at any time.
    """
    options = job.options
    formats = [name for name in options.export if name in PREDICTED_FORMATS]
    target = options.target if isinstance(options.target, int) else str(options.target)
    export = ExportPredictions(
        formats=formats, fa_and_md=True, destination=job.destination, resample_to=target, bvec_fix=options.bvec_fix
    )
    return step_node(export, "ds_predictions", threads=job.budget.threads, mem_gb=job.budget.fit_gb)


def _connect_tracts(workflow: Workflow, job: Job, method: str, finish: Node) -> Workflow:
    """Add the measuring of the atlas's bundles. The caller gives it the method's images."""
    from bids_sparsefod.workflows.tracts import init_tracts_wf

    options = job.options
    assert options.atlas
    tracts = init_tracts_wf(
        atlas=options.atlas,
        export_streamlines=TRACTS in options.export,
        stem=f"{job.destination.prefix}_model-{method}",
        report_dir=None if options.no_report else options.output_dir,
        budget=job.budget,
    )
    workflow.connect([(tracts, finish, [("outputnode.out_files", "tract_files")])])
    return tracts


def _connect_extras(
    workflow: Workflow, job: Job, method: str, inputnode: Node, fit: Workflow, writer: Node, finish: Node
) -> None:
    """Add the scores, exports and figures that were asked for. Each reads the maps and lists what it wrote."""
    extras = _init_extras(job, method)
    for kind, (extra, inputs) in extras.items():
        workflow.connect([
            (inputnode, extra, into(*inputs)),
            (fit, extra, across("maps_file")),
            (extra, finish, [("outputnode.out_files", f"{kind}_files")]),
        ])  # fmt: skip
    for kind in extras.keys() & {"evaluation", "report"}:
        workflow.connect([(writer, extras[kind][0], into("sidecar_file"))])
    if "report" not in extras:
        return
    report = extras["report"][0]
    for field in _ONLY_FOR_REPORT[METHODS[method].family]:
        workflow.connect([(fit, report, across(field))])
    for kind in extras.keys() & {"evaluation", "undersampling"}:
        workflow.connect(extras[kind][0], "outputnode.out_files", report, f"inputnode.{kind}_files")


def _init_extras(job: Job, method: str) -> dict[str, tuple[Workflow, Sequence[str]]]:
    """Return each wanted builder's graph, with the fields that it takes from the method's ``inputnode``."""
    options = job.options
    common: dict[str, Any] = {"method": method, "prefix": str(job.destination.prefix), "budget": job.budget}
    extras: dict[str, tuple[Workflow, Sequence[str]]] = {}
    if job.reference:
        from bids_sparsefod.workflows.evaluation import init_evaluation_wf

        extras["evaluation"] = init_evaluation_wf(**common), ["source"]
        extras["evaluation"][0].inputs.inputnode.reference_file = job.reference
    if options.undersample and isinstance(job, ImageJob):
        from bids_sparsefod.workflows.undersampling import init_undersampling_wf

        refits = init_undersampling_wf(settings=options.settings[method], counts=options.undersample, **common)
        extras["undersampling"] = refits, _CALIBRATED
    if formats := [name for name in options.export if name in EXPORT_FORMATS]:
        from bids_sparsefod.workflows.exports import init_exports_wf

        extras["export"] = init_exports_wf(formats=formats, **common), ["source"]
    if not options.no_report:
        report = init_report_wf(output_dir=str(options.output_dir), **common)
        extras["report"] = report, (*_CALIBRATED, "b0_file", "outliers_file", "aligned_file")
    return extras
