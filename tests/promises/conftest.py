import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def format_1(tmp_path_factory):
    """A copy of the first format's configs and results, which a test may write in."""
    return shutil.copytree(Path(__file__).parent / "format-1", tmp_path_factory.mktemp("v1") / "1")
