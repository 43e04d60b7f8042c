"""What the notebooks share."""

from purecl_nb.disk import resource

__all__ = ["resource"]
