import numpy as np
import pytest

from purecl_nb.core.bands import Bands


def test_bands_exclude_their_upper_edge():
    bands = Bands([2, 5, 6.0, 10])
    assert list(bands) == [(2, 5), (5, 6), (6, 10)]
    assert {type(edge) for band in bands for edge in band} == {int}
    assert len(bands) == 3
    assert bands.ell.tolist() == [np.mean(range(*band)) for band in bands]
    assert bands.widths.tolist() == [3, 1, 4]


def test_bands_are_values():
    edges = np.array([30, 70])
    bands = Bands(edges)
    edges[0] = 2
    assert bands == Bands((30, 70)) != Bands([30, 70, 110])
    assert len({bands, Bands(range(30, 71, 40))}) == 1
    with pytest.raises(ValueError, match="read-only"):
        bands.edges[0] = 2


@pytest.mark.parametrize(
    ("edges", "cause"),
    [
        ([30], "at least two"),
        ([[2, 3], [4, 5]], "flat list"),
        ([30, 30], "increase"),
        ([70, 30], "30 follows 70"),
        ([2, 3.5], "3.5"),
        ([2, np.inf], "whole"),
        ([2, np.nan], "whole"),
        (["a", "b"], "whole"),
        ([1, 10], "starts at l = 2"),
    ],
)
def test_bad_edges(edges, cause):
    with pytest.raises(ValueError, match=cause):
        Bands(edges)
