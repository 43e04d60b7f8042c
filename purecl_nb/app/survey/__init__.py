"""``purecl-nb survey``."""

from purecl_nb.app.survey.command import SUMMARY, run
from purecl_nb.app.survey.flags import add_arguments

__all__ = ["SUMMARY", "add_arguments", "run"]
