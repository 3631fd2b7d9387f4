"""Reading the file of ``--use-plugin``."""

from pathlib import Path
from typing import Any

from nipype.pipeline import plugins

from bids_sparsefod.engine.process import logger
from bids_sparsefod.errors import UsageError, did_you_mean
from bids_sparsefod.io.files.text import read_text

_FORM = "Write YAML with `plugin: NAME` and `plugin_args: {...}`."
_NUMBER = int | float
_CHECKED: dict[str, Any] = {
    "n_procs": int,
    "memory_gb": _NUMBER,
    "max_jobs": int,
    "job_finished_timeout": _NUMBER,
    "sbatch_args": str,
    "template": str,
}
# What Nipype's plugins read. They pass over any other key in silence.
_ARGUMENTS = (
    *_CHECKED,
    *("raise_insufficient", "scheduler", "mp_context", "n_gpu_procs", "non_daemon", "maxtasksperchild"),
    *("retry_timeout", "max_tries", "jobid_re", "max_jobname_len", "dont_resubmit_completed_jobs"),
    *("qsub_args", "bsub_args", "oarsub_args", "qstatProgramPath", "qstatCachedProgramPath"),
    *("submit_template", "initial_specs", "override_specs", "wrapper_cmd", "wrapper_args", "dagman_args", "block"),
)


def read_plugin_file(path: Path) -> tuple[str, dict[str, Any]]:
    """Return the ``plugin`` and ``plugin_args`` of a YAML or JSON file. A ``template`` is returned as its text."""
    content = _read_yaml(path)
    if not isinstance(content, dict):
        raise UsageError(f"{path} is not a plugin file. {_FORM}")
    if misplaced := [key for key in content if key in _ARGUMENTS]:
        raise UsageError(f"{path} has {misplaced[0]} at its top level. Indent it under plugin_args.")
    _name_unknown_keys(path, content, ("plugin", "plugin_args"))
    name, arguments = content.get("plugin"), content.get("plugin_args") or {}
    if not isinstance(name, str) or not isinstance(arguments, dict):
        raise UsageError(f"{path} is not a plugin file. {_FORM}")
    names = [each.removesuffix("Plugin") for each in dir(plugins) if each.endswith("Plugin")]
    if name not in names:
        raise UsageError(
            f"{path} names {name!r}, which is not a Nipype plugin.{did_you_mean(name, names)} "
            "The usual ones are MultiProc, SLURM and SLURMGraph."
        )
    _name_unknown_keys(path, arguments, _ARGUMENTS)
    for key in _CHECKED.keys() & arguments.keys():
        value, is_text = arguments[key], _CHECKED[key] is str
        if not isinstance(value, _CHECKED[key]) or not (is_text or value > 0):
            raise UsageError(f"{path} has {key}: {value!r}. Give {'text' if is_text else 'a number above 0'}.")
    if "template" in arguments:
        arguments["template"] = _read_template(path, arguments["template"])
    return name, arguments


def _read_yaml(path: Path) -> Any:
    import yaml

    text = read_text(path)
    try:
        return yaml.safe_load(text)
    except yaml.MarkedYAMLError as error:
        steps = ((error.context, error.context_mark), (error.problem, error.problem_mark))
        cause = ", ".join(what + (f" at line {mark.line + 1}" if mark else "") for what, mark in steps if what)
        remedy = "Indent with spaces, not tabs." if "'\\t'" in cause else "Correct it there."
        raise UsageError(f"{path} is not valid YAML: {cause}. {remedy}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise UsageError(f"{path} is not valid YAML: {error.reason} at line {line}. Correct it there.") from None


def _name_unknown_keys(path: Path, content: dict[Any, Any], known: tuple[str, ...]) -> None:
    """Refuse a key that looks mistyped, since what it was to set would be missing. Others may be another app's."""
    for key in map(str, content):
        if key in known:
            continue
        if nearest := did_you_mean(key, [each for each in known if each not in content]):
            raise UsageError(f"{path} has the unknown key {key!r}.{nearest} Correct it, or remove it.")
        logger.warning("%s has the unknown key %r, which has no effect.%s", path, key, did_you_mean(key, known))


def _read_template(path: Path, template: str) -> str:
    """Nipype would take the name of a missing file for the script itself."""
    if "\n" in template or template.startswith("#"):
        return template
    for candidate in (Path(template).expanduser(), path.parent / template):
        if candidate.is_file():
            return read_text(candidate) + "\n"
    raise UsageError(f"{path} names the template {template}, which does not exist. Give a file, or the script's text.")
