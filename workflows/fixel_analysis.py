"""Compare two groups' fibre density in every fixel, from the app's results, with MRtrix3.

python workflows/fixel_analysis.py DERIVATIVES PARTICIPANTS_TSV OUTPUT_DIR --groups control patient

The scans have to share a response: run the group level, and then the participant level with --response. OUTPUT_DIR gets
the FOD template, and the fixel directory "statistics". There, fwe_1mpvalue.mif is above 0.95 where the first group is
significantly denser than the second.
"""

import argparse
import sys
from pathlib import Path

# Importing this before any interface is built also keeps Nipype off the network.
import bids_sparsefod.workflows  # noqa: F401
from bids_sparsefod import SparseFODError
from bids_sparsefod.io.bids.participants import read_participants
from bids_sparsefod.io.derivatives.records import read_records

# isort: split
from nipype import DataSink, Function, MapNode, Node, Workflow

# Each step is a shell script, whose inputs are variables. A fixel directory is handed on as one of its files, because
# Nipype notices when a file changes but not when a folder does.
TEMPLATE = """
mkdir fods masks
for n in "${!fods[@]}"; do ln -s "${fods[n]}" "fods/$n.nii.gz"; ln -s "${masks[n]}" "masks/$n.nii.gz"; done
population_template fods template.mif -mask_dir masks $options
"""
REGISTER = """
mrregister "$fod" -mask1 "$mask" "$template" -nl_warp warp.mif inverse.mif $options
mrtransform "$mask" -warp warp.mif -interp nearest -datatype bit mask.mif
"""
COMMON_FIXELS = """
mrmath "${masks[@]}" min mask.mif -datatype bit
fod2fixel "$template" fixels -mask mask.mif -fmls_peak_value 0.06
"""
# The lobes are cut before they are turned, as turning an FOD would change their integrals.
DENSITY = """
mrtransform "$fod" -warp "$warp" -reorient_fod no fod.mif
fod2fixel fod.mif own -mask "$mask" -afd density.mif
fixelreorient own "$warp" turned
fixelcorrespondence turned/density.mif "$(dirname "$fixels")" matched density.mif
"""
CONNECTIVITY = """
tckgen "$template" tracks.tck -seed_image "$mask" -mask "$mask" -select $streamlines -angle 22.5 -power 1 -cutoff 0.06
tcksift tracks.tck "$template" sifted.tck -term_number $((streamlines / 10))
fixelconnectivity "$(dirname "$fixels")" sifted.tck matrix
"""
STATISTICS = """
mkdir density
cp "$(dirname "$fixels")"/{index,directions}.mif density
for n in "${!densities[@]}"; do cp "${densities[n]}" "density/$n.mif"; echo "$n.mif" >> files.txt; done
printf '%s\\n' "${design[@]}" > design.txt
echo 1 -1 > contrast.txt
fixelfilter density smooth smoothed -matrix "$(dirname "$matrix")"
fixelcfestats smoothed files.txt design.txt contrast.txt "$(dirname "$matrix")" statistics -nshuffles $shuffles
"""


def run_script(script, outputs, **variables):
    """Run a script in the node's folder. Nipype runs this from its source, so it can use no imports of this file."""
    import shlex
    import subprocess
    from pathlib import Path

    lists = {name: value if isinstance(value, list) else [value] for name, value in variables.items()}
    settings = "".join(f"{name}=({shlex.join(map(str, values))})\n" for name, values in lists.items())
    Path("step.sh").write_text(settings + script)
    done = subprocess.run(["bash", "-eu", "step.sh"], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    paths = tuple(str(Path(name).absolute()) for name in outputs)
    return paths if len(paths) > 1 else paths[0]


def step(name, script, outputs, connected, each=(), **given):
    """Return a node with ``outputs`` from names to files. It runs once for every item of the inputs in ``each``."""
    function = Function(["script", "outputs", *connected, *given], list(outputs), run_script)
    function.inputs.trait_set(script=script, outputs=list(outputs.values()), **given)
    return MapNode(function, iterfield=list(each), name=name) if each else Node(function, name=name)


def find_scans(
    derivatives: Path, participants_file: Path, column: str, groups: list[str]
) -> list[tuple[str, str, str]]:
    """Return the FOD, the mask and the group of each subject who is in one of ``groups``."""
    participants, scans, responses = read_participants(participants_file), {}, []
    for record in read_records(derivatives):
        group = (participants.find(record.subject) or {}).get(column)
        if record.method != "sparsefod" or record.status != "finished" or group not in groups:
            continue
        if record.subject in scans:
            sys.exit(f"sub-{record.subject} has several scans, which this design would count as several people.")
        tails = ("_param-fod_dwimap.nii.gz", "_mask.nii.gz")
        fod, mask = (str(derivatives / next(name for name in record.outputs if name.endswith(end))) for end in tails)
        scans[record.subject] = fod, mask, group
        responses.append(record.sidecar["Calibration"]["Response"])
    for wanted in groups:
        if sum(group == wanted for _, _, group in scans.values()) < 2:
            sys.exit(f'{derivatives} has results for fewer than two subjects whose {column} is "{wanted}".')
    if any(response != responses[0] for response in responses):
        sys.exit("The scans did not share a response. Run them again with --response group_response.json.")
    return list(scans.values())


def init_fixel_analysis_wf(
    scans: list[tuple[str, str, str]],
    groups: list[str],
    output_dir: Path,
    *,
    streamlines: int,
    shuffles: int,
    template_options: str,
    register_options: str,
) -> Workflow:
    """Return the graph from each scan's FOD, mask and group to the statistics."""
    fods, masks, labels = map(list, zip(*scans, strict=True))
    design = [" ".join(str(int(label == group)) for group in groups) for label in labels]
    template = step(
        "template", TEMPLATE, {"template": "template.mif"}, [], fods=fods, masks=masks, options=template_options
    )
    register = step(
        "register", REGISTER, {"warp": "warp.mif", "mask": "mask.mif"}, ["template"], ["fod", "mask"],
        fod=fods, mask=masks, options=register_options,
    )  # fmt: skip
    common = step("common", COMMON_FIXELS, {"mask": "mask.mif", "fixels": "fixels/index.mif"}, ["template", "masks"])
    density = step(
        "density", DENSITY, {"density": "matched/density.mif"}, ["warp", "mask", "fixels"], ["fod", "warp"], fod=fods
    )
    connectivity = step(
        "connectivity", CONNECTIVITY, {"matrix": "matrix/index.mif"}, ["template", "mask", "fixels"],
        streamlines=streamlines,
    )  # fmt: skip
    statistics = step(
        "statistics", STATISTICS, {"folder": "statistics"}, ["densities", "fixels", "matrix"],
        design=design, shuffles=shuffles,
    )  # fmt: skip
    sink = Node(DataSink(base_directory=str(output_dir), parameterization=False), name="sink")

    workflow = Workflow(name="fixel_analysis_wf", base_dir=str(output_dir / "work"))
    workflow.config["execution"] = {"remove_unnecessary_outputs": False, "crashdump_dir": workflow.base_dir}
    workflow.connect([
        *((template, node, [("template", "template")]) for node in (register, common, connectivity)),
        (register, common, [("mask", "masks")]),
        (register, density, [("warp", "warp")]),
        *((common, node, [("mask", "mask"), ("fixels", "fixels")]) for node in (density, connectivity)),
        (common, statistics, [("fixels", "fixels")]),
        (density, statistics, [("density", "densities")]),
        (connectivity, statistics, [("matrix", "matrix")]),
        (template, sink, [("template", "@template")]),
        (statistics, sink, [("folder", "@statistics")]),
    ])  # fmt: skip
    return workflow


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("derivatives", "participants_tsv", "output_dir"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--groups", nargs=2, required=True, help="two values of the column")
    parser.add_argument("--column", default="group", help="of participants.tsv (default: group)")
    parser.add_argument("--streamlines", type=int, default=20_000_000, help="to track; SIFT keeps a tenth")
    parser.add_argument("--shuffles", type=int, default=5000)
    parser.add_argument("--template-options", default="", help="for population_template, such as '-voxel_size 2'")
    parser.add_argument("--register-options", default="", help="for mrregister")
    flags = vars(parser.parse_args())
    try:
        found = find_scans(
            flags.pop("derivatives"), flags.pop("participants_tsv"), flags.pop("column"), flags["groups"]
        )
    except SparseFODError as error:
        sys.exit(str(error))
    init_fixel_analysis_wf(found, **flags).run()
