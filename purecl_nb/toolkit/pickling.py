"""What becomes of an estimator that another release pickled.

Pickled surveys, weights and results work in every later release. An older `Estimator`
with no filter is rebuilt from its weights. Any other says that it must be built again.
"""

from typing import TYPE_CHECKING, Any

from purecl_nb.core.warning import warn

LAYOUT = 1
"""Raise this whenever the attributes of an estimator, or of its parts, change."""

_PLAIN_DATA = "weights survey surveys bands pairs windows noise_bias".split()


class Pickled:
    """An estimator whose pickle says how its inner parts are laid out.

    Those parts change between releases. A pickle with another layout keeps its weights,
    windows and noise bias, and says what to do when it is loaded or used.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {"_layout": LAYOUT} | vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_layout") == LAYOUT:
            vars(self).update(state)
        else:
            vars(self).update({x: state[x] for x in _PLAIN_DATA if x in state})
            self._rebuild()

    def _rebuild(self) -> None:
        """Make the inner parts again, or say why that cannot be done."""
        name = type(self).__name__
        self._layout = 0  # so that a new pickle of it says the same
        self._advice = (
            f"this {name} was pickled by another release of purecl-nb, and cannot "
            f"measure spectra: build a new {name} from its attribute `weights`, with "
            "the arguments that you gave it then"
        )
        warn(self._advice)

    if not TYPE_CHECKING:  # or any misspelt attribute would pass the type checker

        def __getattr__(self, name: str) -> Any:
            missing = f"{type(self).__name__!r} object has no attribute {name!r}"
            raise AttributeError(vars(self).get("_advice", missing))
