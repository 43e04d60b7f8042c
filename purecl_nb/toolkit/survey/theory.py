"""The sky's polarisation power spectra, packaged or from a user's file."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from purecl_nb import core
from purecl_nb.core.arrays import Real
from purecl_nb.disk import packaged_spectra
from purecl_nb.toolkit.files.files import File
from purecl_nb.toolkit.files.spectra import Columns, read_spectra
from purecl_nb.toolkit.files.units import in_microkelvin


class Theory(core.Theory):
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

    @staticmethod
    def fiducial() -> "Theory":
        """Return the paper's cosmology, the WMAP three-year best fit, to l = 6200.

        The tensor template has r = 1 at 0.05/Mpc and n_t = 0.
        """
        return _packaged("wmap3")

    @staticmethod
    def planck2018() -> "Theory":
        """Return the Planck 2018 best fit, with the conventions of `fiducial`.

        T/S is 0.486 r here and 0.377 r there. For the same primordial amplitude at
        0.05/Mpc, the tensor quadrupoles agree to 3%, but WMAP's densities, Hubble
        constant and redder tilt make its scalar quadrupole a quarter larger.
        """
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

        Notes
        -----
        EE and BB are the columns so named, or else the only ones that resemble Planck
        2018. The kind and unit are those that bring EE within a factor of 2 of it. So
        spectra that are far from the CMB's, or end below l = 49, need all three
        keywords, and unnamed columns that end below l = 200 can be ambiguous.

        A column of l starts at 0, 1 or 2. Without one, the first row is l = 0, and text
        must open with two rows of zeros. Trailing zeros are cut, so the Planck 2018
        best-fit file ends at l = 2500. A BB whose shape shows tensors gives a warning.
        """
        standard = Theory.planck2018()
        reference = np.array([standard.ee, standard.bb], float)
        return Theory(
            *read_spectra(path, reference, columns=columns, kind=kind, unit=unit)
        )

    def _checked(self, name: str, values: ArrayLike) -> Real:
        return super()._checked(name, in_microkelvin(values, name, power=2))


def real_sky(lmax: int) -> Theory:
    """Return the Planck 2018 spectra, padded with zeros if they end before `lmax`."""
    theory = Theory.planck2018()
    return Theory(*(np.pad(x, (0, lmax)) for x in (theory.ee, theory.bb)))


@cache
def _packaged(name: str) -> Theory:
    return Theory(**packaged_spectra(name))
