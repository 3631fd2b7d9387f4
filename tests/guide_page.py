"""The guide's text, and its blocks of commands."""

import re

from source_files import ROOT

GUIDE = (ROOT / "docs/guide.md").read_text(encoding="utf-8")
INSTALLING = "pip install"


def commands_with(phrase):
    """Return the one block of shell commands that holds a phrase."""
    (block,) = (block for block in re.findall(r"```sh\n(.*?)```", GUIDE, re.DOTALL) if phrase in block)
    return block
