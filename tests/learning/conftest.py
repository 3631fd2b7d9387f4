import importlib.util
import os

import pytest


@pytest.fixture(scope="session")
def torch():
    """PyTorch. Without it a test is skipped, but in CI it fails."""
    if importlib.util.find_spec("torch") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PyTorch is not installed")
    return importlib.import_module("torch")
