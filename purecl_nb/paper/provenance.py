"""The software that a result came from. The wheel's build hook reads this file too."""

import platform
import subprocess
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_PACKAGES = ("purecl-nb", "numpy", "scipy", "healpy", "ducc0", "matplotlib", "myst-nb")


def versions() -> dict[str, str]:
    """Return the versions of Python and of the packages that shape the results."""
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:  # a checkout can run without being installed
            found[name] = "not installed"
    return found


def commit() -> str | None:
    """Return the commit of this clone, or of the one that this wheel was built from.

    It ends in "-dirty" if tracked files had been edited, and is None if unknown.
    """
    if (stamp := _PACKAGE / "COMMIT").is_file():
        return stamp.read_text(encoding="ascii").strip()
    if not (_PACKAGE.parent / ".git").exists():
        return None
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        found = subprocess.run(command, cwd=_PACKAGE, capture_output=True, text=True)
    except OSError:
        return None
    return found.stdout.strip() or None
