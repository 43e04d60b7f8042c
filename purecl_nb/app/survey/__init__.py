"""``purecl-nb survey``."""

from purecl_nb.app.survey.command import SUMMARY, add_arguments, run

__all__ = ["SUMMARY", "add_arguments", "run"]
