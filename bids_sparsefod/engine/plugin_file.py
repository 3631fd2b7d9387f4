"""Reading the file of ``--use-plugin``."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

from nipype.pipeline import plugins

from bids_sparsefod.engine.process import logger
from bids_sparsefod.errors import BadDataError, UsageError, did_you_mean
from bids_sparsefod.io.files.text import read_text

_FORM = "Write YAML with `plugin: NAME` and `plugin_args: {...}`."


class _Kind(NamedTuple):
    wanted: str
    accepts: Callable[[Any], bool]


def _one_of(*words: str) -> _Kind:
    return _Kind(" or ".join(words), lambda value: value in words)


_TEXT = _Kind("text", lambda value: isinstance(value, str))
_SWITCH = _Kind("true or false, without quotes", lambda value: value in (True, False))
_COUNT = _Kind("a whole number above 0", lambda value: type(value) is int and value > 0)
_AMOUNT = _Kind("a number above 0", lambda value: type(value) in (int, float) and value > 0)
_ANY_AMOUNT = _Kind("a number, 0 or above", lambda value: type(value) in (int, float) and value >= 0)
# What Nipype's plugins read. They pass over any other key in silence.
_ARGUMENTS = {
    **dict.fromkeys(("n_procs", "max_jobs", "maxtasksperchild", "max_jobname_len"), _COUNT),
    **dict.fromkeys(("memory_gb", "job_finished_timeout"), _AMOUNT),
    **dict.fromkeys(("n_gpu_procs", "retry_timeout", "max_tries"), _ANY_AMOUNT),
    **dict.fromkeys(("raise_insufficient", "non_daemon", "dont_resubmit_completed_jobs", "block"), _SWITCH),
    **dict.fromkeys(("sbatch_args", "qsub_args", "bsub_args", "oarsub_args", "dagman_args", "wrapper_args"), _TEXT),
    **dict.fromkeys(("template", "submit_template", "initial_specs", "override_specs", "wrapper_cmd"), _TEXT),
    **dict.fromkeys(("jobid_re", "qstatProgramPath", "qstatCachedProgramPath"), _TEXT),
    "scheduler": _one_of("tsort", "mem_thread"),
    "mp_context": _one_of("fork", "forkserver", "spawn"),
}


def read_plugin_file(path: Path) -> tuple[str, dict[str, Any]]:
    """Return the ``plugin`` and ``plugin_args`` of a YAML or JSON file. A ``template`` is returned as its text."""
    from bids_sparsefod.io.files.yaml_reader import read_yaml

    try:
        content = read_yaml(path)
    except BadDataError as error:
        raise UsageError(str(error)) from None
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
    arguments = {key: value for key, value in arguments.items() if value is not None}  # Empty means the default.
    for key, value in arguments.items():
        if key in _ARGUMENTS and not _ARGUMENTS[key].accepts(value):
            raise UsageError(f"{path} has {key}: {value!r:.60}. Give {_ARGUMENTS[key].wanted}.")
    if "template" in arguments:
        arguments["template"] = _read_template(path, arguments["template"])
    return name, arguments


def _name_unknown_keys(path: Path, content: dict[Any, Any], known: Collection[str]) -> None:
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
