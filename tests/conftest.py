import shutil
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness", "machine")

from harness import Volume  # noqa: E402


@pytest.fixture
def make_volume():
    """Makes volumes that have yet to be initialised. The paths are short enough for sockets."""
    top = Path(tempfile.mkdtemp(prefix="rollbaccine-"))
    top.chmod(0o755)
    volumes = []

    def make():
        directory = top / str(len(volumes))
        directory.mkdir()
        volumes.append(Volume(directory))
        return volumes[-1]

    yield make
    try:
        for made in reversed(volumes):
            made.close()
    finally:
        shutil.rmtree(top)


@pytest.fixture
def volume(make_volume):
    return make_volume()
