import os
import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def package(tmp_path_factory):
    """The .deb, built once. TAGTRAP_TEST_DEB names one that is built already."""
    if built := os.environ.get("TAGTRAP_TEST_DEB"):
        return Path(built)
    build = Path(__file__).parents[2] / "packaging/build-deb"
    done = subprocess.run([build, "-o", tmp_path_factory.mktemp("dist")], capture_output=True, text=True, umask=0o077)
    assert done.returncode == 0, done.stderr
    return Path(done.stdout.strip())
