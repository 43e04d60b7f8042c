"""A Hatch build hook, which tells a wheel the commit that it was built from."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class StampCommit(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = Path(self.root, "purecl_nb", "paper", "provenance.py")
        commit = runpy.run_path(str(source))["commit"]()
        if commit and version != "editable":
            self.scratch = tempfile.TemporaryDirectory()
            stamp = Path(self.scratch.name, "COMMIT")
            stamp.write_text(commit, encoding="ascii")
            build_data["force_include"][str(stamp)] = "purecl_nb/COMMIT"
