"""Filling the HTML templates. Every value is escaped, so text from a dataset stays text."""

from pathlib import Path
from typing import Any

import jinja2

from bids_sparsefod import __version__
from bids_sparsefod.io.files.atomic import write_text


def write_page(template: str, path: Path, **values: Any) -> Path:
    """Fill one of the files in ``templates/`` and write it atomically."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bids_sparsefod.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    write_text(environment.get_template(template).render(version=__version__, **values), path)
    return path
