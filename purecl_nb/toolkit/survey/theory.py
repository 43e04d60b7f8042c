"""The sky's polarisation power spectra."""

import re
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from purecl_nb.disk import resource
from purecl_nb.toolkit.files.files import File
from purecl_nb.toolkit.files.spectra import Columns, read_spectra
from purecl_nb.toolkit.files.units import in_microkelvin


@dataclass(frozen=True, eq=False, repr=False)
class Theory:
    """Power spectra C_l in uK^2, from l = 0, without the beam.

    Parameters
    ----------
    ee, bb
        The E-mode spectrum and the lensing B-mode spectrum, shape (lmax + 1,).
    bb_tensor
        The primordial B-mode spectrum for r = 1. It is a template for forecasts,
        not part of the fiducial sky.
    quadrupole_ratio
        The tensor temperature quadrupole over the scalar one at r = 1, so that
        T/S = ``quadrupole_ratio * r``.
    """

    ee: NDArray[np.float64]
    bb: NDArray[np.float64]
    bb_tensor: NDArray[np.float64] | None = None
    quadrupole_ratio: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in (
            ("ee", "bb") if self.bb_tensor is None else ("ee", "bb", "bb_tensor")
        ):
            spectrum = _checked(name, getattr(self, name))
            object.__setattr__(self, name, spectrum)
            if spectrum.size != self.ee.size:
                raise ValueError(
                    f"ee ends at l = {self.lmax} but {name} at l = "
                    f"{spectrum.size - 1}: cut the spectra to one length"
                )
        if self.quadrupole_ratio is not None and not 0 < self.quadrupole_ratio < np.inf:
            raise ValueError(
                f"quadrupole_ratio must be positive, not {self.quadrupole_ratio}"
            )

    @property
    def lmax(self) -> int:
        """The last multipole of the spectra."""
        return self.ee.size - 1

    @staticmethod
    def fiducial() -> "Theory":
        """Return the paper's cosmology, the WMAP three-year best fit, to l = 6200.

        The tensor template has r = 1 at 0.05/Mpc and n_t = 0.
        """
        return _packaged("wmap3")

    @staticmethod
    def planck2018() -> "Theory":
        """Return the Planck 2018 best fit, with the conventions of `fiducial`."""
        return _packaged("planck2018")

    @staticmethod
    def read(
        path: File,
        *,
        columns: Columns | None = None,
        kind: str | None = None,
        unit: str | None = None,
    ) -> "Theory":
        """Read EE and BB from a text or FITS table, as from CAMB, CLASS or healpy.

        Whatever the keywords leave open is recognised from the column names and from
        the size and shape of the spectra. A file that stays ambiguous is refused. The
        result has no tensor template, and all of the file's BB counts as lensing.

        Parameters
        ----------
        columns
            The EE and BB columns, by name or by index from 0, counting any column of l.
        kind
            "Cl", or "Dl" for l(l+1) C_l / 2 pi.
        unit
            "uK^2", "mK^2", "K^2" or "dimensionless".
        """
        standard = Theory.planck2018()
        reference = np.array([standard.ee, standard.bb])
        return Theory(
            *read_spectra(path, reference, columns=columns, kind=kind, unit=unit)
        )

    def __repr__(self) -> str:
        tensor = "" if self.bb_tensor is None else ", bb_tensor"
        return f"Theory(ee, bb{tensor}; lmax={self.lmax})"


def _checked(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """Return a read-only copy of a valid power spectrum."""
    spectrum = np.array(in_microkelvin(values, name, power=2), dtype=float)
    if spectrum.ndim != 1 or spectrum.size < 3:
        raise ValueError(
            f"{name} must list C_l from l = 0 to 2 or more, not shape {spectrum.shape}"
        )
    bad = np.flatnonzero(~np.isfinite(spectrum) | (spectrum < 0))
    if bad.size:
        raise ValueError(
            f"{name} must be finite and not negative, but is {spectrum[bad[0]]:g} at l "
            f"= {bad[0]}"
        )
    spectrum.flags.writeable = False
    return spectrum


@cache
def _packaged(name: str) -> Theory:
    """Load a file written by ``data/make_spectra.py``."""
    text = (resource("data") / f"spectra_{name}.txt").read_text(encoding="utf-8")
    (ratio,) = re.findall(r"quadrupole_ratio = (\S+)", text)
    _, ee, bb, bb_tensor = np.loadtxt(text.splitlines(), unpack=True)
    return Theory(ee, bb, bb_tensor, quadrupole_ratio=float(ratio))
