"""What is asked of Slurm, and what to say when it refuses."""

import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node, Workflow
from nipype.pipeline.plugins.slurmgraph import node_completed_status

from bids_sparsefod.engine.process import counted, logger
from bids_sparsefod.errors import SparseFODError, UsageError

_COMPILER_MB = 600  # What a job needs beside its estimate if it is the first to compile the kernels.
_RETRIES, _RETRY_SECONDS = 2, 2  # Nipype's defaults
_JOB_NUMBER = r"^(?:Submitted batch job )?(\d+)"
_CPUS, _MEMORY = r"-c|--cpus-per-task", r"--mem(-per-[cg]pu)?(=|\s)"
_MEMORY_VARIABLES = {"SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"}

Arguments = Mapping[str, Any]  # the plugin_args


def check_submission(arguments: Arguments, plugin_file: Path) -> None:
    """Ask Slurm whether it would take a job with the file's options and template, before anything is written."""
    if shutil.which("sbatch") is None:
        raise UsageError(f"{plugin_file} asks for Slurm, but there is no sbatch here. Run on a Slurm submit host.")
    with tempfile.TemporaryDirectory(prefix="sparsefod-") as folder:
        script = _write_script(Path(folder, "trial.sh"), arguments, "true")
        answer = _sbatch(arguments, "--test-only", script)
    if answer.returncode and re.search("^(sbatch|allocation failure):", answer.stderr, re.MULTILINE):
        raise UsageError(
            f"Slurm refuses the jobs of {plugin_file} ({_complaint(answer)}). Check sbatch_args and the template."
        )


def request_resources(workflow: Workflow, arguments: Arguments) -> None:
    """Ask for each node's CPUs and memory, which Nipype's plugins ignore, unless the user has."""
    for node in map(workflow.get_node, workflow.list_node_names()):
        requests = [] if _given(arguments, _CPUS) else [f"--cpus-per-task={node.n_procs}"]
        if not _given(arguments, _MEMORY) and not _MEMORY_VARIABLES & os.environ.keys():
            requests.append(f"--mem={math.ceil(node.mem_gb * 1024) + _COMPILER_MB}M")
        node.plugin_args = {"sbatch_args": " ".join(requests)}


def submit_graph(
    nodes: Sequence[Node], scripts: Sequence[str], dependencies: Mapping[int, Sequence[int]], arguments: Arguments
) -> dict[str, SparseFODError]:
    """Submit a job for each node, in their order of dependence, and stop at the first that Slurm refuses.

    Return an error for each node that has no job, by its full name. Scans go in one by one, so that a limit on
    submitted jobs leaves whole scans in the queue.
    """
    order = sorted(range(len(nodes)), key=lambda index: _scan(nodes[index]))
    jobs: dict[int, str] = {}
    for position, index in enumerate(order):
        after = [jobs[earlier] for earlier in dependencies[index] if earlier in jobs]
        if arguments.get("dont_resubmit_completed_jobs") and not after and node_completed_status(nodes[index]):
            continue
        python_script = Path(scripts[index])
        command = shlex.join([sys.executable, str(python_script)])
        script = _write_script(python_script.with_name(f"batchscript_{python_script.stem}.sh"), arguments, command)
        # Without the second option, the jobs after a failed one stay in the queue for ever.
        waiting = [f"--dependency=afterok:{':'.join(after)}", "--kill-on-invalid-dep=yes"] if after else []
        job, cause = _submit(nodes[index], script, arguments, *waiting, "-J", f"j{index}_{nodes[index].name}")
        if job is None:
            standing = [(nodes[each], number) for each, number in jobs.items()]
            return _refusals([nodes[each] for each in order[position:]], standing, cause)
        jobs[index] = job
    return {}


def submit_node(node: Node, script: str, arguments: Arguments, standing: Sequence[str]) -> int:
    """Submit one node's script, trying again as ``max_tries`` allows, and return the job's number."""
    for attempt in range(1 + arguments.get("max_tries", _RETRIES)):
        time.sleep(arguments.get("retry_timeout", _RETRY_SECONDS) if attempt else 0)
        job, cause = _submit(node, script, arguments, "-J", ".".join(reversed(node.fullname.split("."))))
        if job:
            return int(job)
    raise SparseFODError(
        f"Slurm refused a job ({cause}). The jobs that stand: {' '.join(standing) or 'none'}. "
        "When they have ended, run the same command again, with a lower max_jobs if a limit was reached."
    )


def _submit(node: Node, script: str, arguments: Arguments, *options: str) -> tuple[str | None, str]:
    """Return the job's number, or None and what sbatch said."""
    words = node.plugin_args.get("sbatch_args", "").split()
    for short, long in (("o", "output"), ("e", "error")):
        words += [] if _given(arguments, rf"-{short}|--{long}\b") else [f"-{short}", f"{script}.{short}"]
    answer = _sbatch(arguments, *words, *options, script)
    found = re.search(arguments.get("jobid_re", _JOB_NUMBER), answer.stdout, re.MULTILINE)
    return found[1] if found and not answer.returncode else None, _complaint(answer)


def _refusals(left: list[Node], standing: list[tuple[Node, str]], cause: str) -> dict[str, SparseFODError]:
    if standing:
        numbers = " ".join(job for _, job in standing)
        logger.error("Slurm took %s before it refused one. They stand: %s", counted(len(standing), "job"), numbers)
    errors = {}
    for scan in dict.fromkeys(map(_scan, left)):
        own = " ".join(job for node, job in standing if _scan(node) == scan)
        errors[scan] = SparseFODError(
            f"Slurm refused a job ({cause}). "
            + (f"Of this scan's jobs only these stand: {own}. " if own else "None of this scan's jobs was submitted. ")
            + "When the jobs that stand have ended or been cancelled with scancel, run the same command again."
        )
    return {node.fullname: errors[_scan(node)] for node in left}


def _scan(node: Node) -> str:
    return node.fullname.split(".")[1]


def _given(arguments: Arguments, option: str) -> bool:
    """Whether ``sbatch_args`` or the template's #SBATCH lines hold an option."""
    lines = re.findall(r"^#SBATCH([^#\n]*)", arguments.get("template", ""), re.MULTILINE)
    return bool(re.search(rf"\s({option})", " ".join(["", arguments.get("sbatch_args", ""), *lines])))


def _write_script(path: Path, arguments: Arguments, command: str) -> str:
    path.write_text(f"{arguments.get('template', '#!/bin/bash').rstrip()}\n{command}\n", encoding="utf-8")
    return str(path)


def _sbatch(arguments: Arguments, *words: str) -> subprocess.CompletedProcess[str]:
    # The user's options go through a shell, as they do under Nipype's plugins, so $USER and the like work.
    line = f"sbatch {' '.join(arguments.get('sbatch_args', '').splitlines())} {shlex.join(words)}"
    return subprocess.run(["bash", "-c", line], capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False)


def _complaint(answer: subprocess.CompletedProcess[str]) -> str:
    return " ".join(answer.stderr.split()) or "sbatch gave no job number"
