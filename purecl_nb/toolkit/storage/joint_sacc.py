"""The spectra of several channels, in the SACC layout that likelihood codes fit."""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands
from purecl_nb.toolkit.channels.estimator import JointEstimator
from purecl_nb.toolkit.channels.inputs import named
from purecl_nb.toolkit.channels.results import (
    PAIR_SPECTRA,
    JointCovariance,
    JointSpectra,
    Label,
    by_pair,
)
from purecl_nb.toolkit.files.bandpass import as_bandpass
from purecl_nb.toolkit.survey.theory import Theory

NOTHING = 0.01
"""Windows end where the real sky's remainder is under this fraction of an error bar."""


def channel_entries(
    joint: JointEstimator,
    covariance: JointCovariance,
    bandpasses: Mapping[str, Any] | None,
    response_to: str,
) -> tuple[list[dict[str, Any]], dict[Label, Real], Real]:
    """Return the tracers, each stored spectrum's window, and their covariance.

    Pairs go in alphabetical order, which is the only one that BBPower looks for.
    """
    if bandpasses is None:
        raise ValueError(
            "a likelihood needs each channel's frequency: give bandpasses, such as "
            '{"f090": 93, "f220": "f220.txt"}'
        )
    names = sorted(joint.surveys, key=str)
    if bad := [
        name
        for name in map(str, names)
        if not (name.isascii() and name.isprintable() and name == name.strip() != "")
    ]:
        raise ValueError(f"a FITS file needs plain ASCII channel names, not {bad}")
    kinds = {label[2] for label in covariance.labels}
    windows = {}
    for a, b in combinations_with_replacement(names, 2):
        for i, kind in enumerate(PAIR_SPECTRA[: 3 + (a != b)]):
            if kind in kinds:  # a channel's own EB and BE are one spectrum
                sources = [2, 3] if (i, a) == (2, b) else [i]
                windows[a, b, kind] = joint.windows[a, b][i][:, sources].sum(axis=1)
    rows = covariance.rows(*windows)
    matrix = covariance.matrix[np.ix_(rows, rows)]
    size = _length(windows, np.sqrt(np.diag(matrix)).reshape(len(windows), -1))
    tracers = []
    for name, bandpass in zip(
        names, named(bandpasses, names, "bandpasses"), strict=True
    ):
        nu, response = as_bandpass(bandpass, response_to)
        tracers.append(
            {"name": str(name), "nu": nu, "bandpass": response, "nu_unit": "GHz"}
        )
    padded = {
        key: np.pad(x, ((0, 0), (0, size)))[:, :size] for key, x in windows.items()
    }
    return tracers, padded, matrix


def unpack_channels(
    data: Any, bands: Bands
) -> tuple[JointSpectra, JointCovariance, dict[Label, Real]]:
    """Return the spectra, covariance and windows of a `sacc.Sacc` in this layout."""
    labels = [
        (*point.tracers, point.data_type[3:]) for point in data.data[:: len(bands)]
    ]
    matrix = np.array(data.covariance.dense, float)
    windows = {
        (a, b, kind): data.get_bandpower_windows(
            data.indices(f"cl_{kind}", (a, b))
        ).weight.T
        for a, b, kind in labels
    }
    covariance = JointCovariance(bands, labels, matrix, np.zeros((0, *matrix.shape)))
    return by_pair(bands, labels, data.mean), covariance, windows


def _length(windows: dict[Label, Real], errors: Real) -> int:
    """Return how many multipoles it takes for every window to fall to nothing."""
    theory, size = Theory.planck2018(), 0
    for ((_, _, kind), window), error in zip(windows.items(), errors, strict=True):
        sky = theory.ee if kind == "ee" else theory.bb
        sky = np.pad(sky, (0, window.shape[1]))[: window.shape[1]]
        rest = np.cumsum(np.abs(window * sky)[:, ::-1], axis=1) / error[:, None]
        # However noisy a channel is, 99.9% of its window is kept.
        mass = np.cumsum(
            np.abs(window[:, :1:-1]) / np.arange(window.shape[1])[:1:-1] ** 2, axis=1
        )
        kept = 2 + np.sum(mass > 1e-3 * mass[:, -1:], axis=1)
        size = max(size, np.sum(rest > NOTHING, axis=1).max(), kept.max())
    return int(size)
