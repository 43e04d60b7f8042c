"""``purecl-nb report``."""

from purecl_nb.app.report.command import SUMMARY, add_arguments, run, write_report

__all__ = ["SUMMARY", "add_arguments", "run", "write_report"]
