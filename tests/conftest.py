import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def external_data():
    """The folder of public maps and spectra, which are not ours to ship."""
    folder = os.environ.get("PURECL_EXTERNAL_DATA")
    if not folder:
        pytest.skip("PURECL_EXTERNAL_DATA does not name a folder of public files")
    return Path(folder)
