"""Time some notebooks from an empty cache, side by side as the report runs them.

Usage: notebooks.py [NN ...]

The default is the paper's own, 01 to 06.
"""

import os
import sys
import tempfile

from common import timed

from purecl_nb.app.execute import notebook_sources, read_source
from purecl_nb.app.report.running import run_notebooks
from purecl_nb.disk import resource

if __name__ == "__main__":
    numbers = sys.argv[1:] or ["01", "02", "03", "04", "05", "06"]
    sources = [
        x for x in notebook_sources(resource("notebooks")) if x.name[:2] in numbers
    ]
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PURECL_CACHE"] = cache
        total, each = timed(
            lambda: run_notebooks({x.stem: read_source(x) for x in sources})
        )
    print(f"{total:.0f} s in all: {each}")
