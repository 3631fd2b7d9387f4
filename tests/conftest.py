import os
import shutil

import pytest
from hypothesis import settings

os.environ["NIPYPE_NO_ET"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def require():
    """Return a function that finds an outside program. Without it a test is skipped, but in CI it fails."""

    def find(program):
        path = shutil.which(program)
        if path is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
        return path

    return find
