"""Channels that share their scans, and a sky that every pair must weight alike."""

import healpy as hp
import numpy as np
import pytest
from support.maps.healpix import scan_filter
from support.surveys.splits import DUST, NSIDE, PIXELS, PLANCK, joint_of, sky, survey

import purecl_nb as pcl
from purecl_nb.toolkit.qml.inverse import InverseCovariance

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]

_, EAST, NORTH = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
ONE_TELESCOPE = {"a": "telescope", "b": "telescope"}


def scanned(levels, slant):
    """Three splits, each deep on its own side, whose hits weight their filters."""
    splits = []
    for level, side, tilt in zip(levels, [2, 0, -2], [30, 0, -30], strict=True):
        rms = level * np.exp(side * EAST + slant * NORTH)[PIXELS]
        matrix = scan_filter(NSIDE, PIXELS, 0, tilt=tilt, weights=rms**-2)
        splits.append(survey(rms, filter=matrix))
    return splits


@pytest.mark.filterwarnings("ignore:.*(variance|noise)")  # these maps have none
def test_every_pair_measures_the_same_uneven_dust():
    channels = {"b": scanned([0.3, 0.1, 0.2], 1), "a": scanned([0.02, 0.03, 0.04], 0)}
    dust = sky(np.random.default_rng(0), 2 * DUST, DUST) * np.exp(3 * EAST)
    maps = {
        name: [(x.filter.operator @ dust.ravel()).reshape(2, -1) for x in splits]
        for name, splits in channels.items()
    }

    def spread(**options):
        found = joint_of(channels, qml=32, probes=5, **options)(maps)
        bb = np.array([found[pair].bb for pair in found])
        return np.max(np.ptp(bb, axis=0) / np.abs(bb).max(axis=0))

    assert spread() < 0.02
    with pytest.warns(UserWarning, match="cannot all weight the sky alike") as caught:
        assert spread(scans={"a": "one", "b": "another"}) > 0.1
    assert sum("alike" in str(x.message) for x in caught) == 1


def test_noise_that_channels_share_brings_no_bias():
    channels, rng = {"a": survey(1.0), "b": survey(1.0)}, np.random.default_rng(0)
    shared, apart = joint_of(channels, scans=ONE_TELESCOPE), joint_of(channels)
    found = []
    for _ in range(25):
        common, a, b = rng.normal(size=(3, 2, 2, EAST.size))
        maps = {"a": list(common + a), "b": list(common + b)}
        found.append([joint(maps)["a", "b"].bb for joint in (shared, apart)])
    pulls = np.mean(found, axis=0) / np.std(found, axis=0) * np.sqrt(len(found))
    assert np.abs(pulls[0]).max() < 3.5 and pulls[1].min() > 3.5


def test_equal_splits_have_the_covariance_of_the_same_splits_listed():
    """One has the products that it drops in closed form, and the other draws them."""
    empty, options = pcl.Theory(0 * DUST, 0 * DUST), {"eb": False, "accuracy": 0.04}
    equal = joint_of({"a": survey(1.0), "b": survey(2.0)}, scans=ONE_TELESCOPE)
    splits = {"a": 2 * [survey(2**0.5)], "b": 2 * [survey(8**0.5)]}
    listed = joint_of(splits, scans=ONE_TELESCOPE)
    one, other = (x.covariance(empty, splits=2, **options) for x in (equal, listed))
    assert one.errors.vector(one.labels) == pytest.approx(
        other.errors.vector(one.labels), rel=0.16
    )


def test_a_reference_with_the_same_hits_keeps_the_noise_of_a_binned_map():
    """The mean of two fits is no projection, so F N differs from F N F^T."""
    matrix = sum(scan_filter(NSIDE, PIXELS, 1, tilt=x) for x in (30, -30)) / 2
    deep, shallow = (survey(x, filter=matrix, filter_noise="binned") for x in (1, 5))
    qu = np.random.default_rng(0).normal(size=(1, 2, PIXELS.size))
    own, lent = (
        x.times(qu, np.zeros_like)
        for x in (
            InverseCovariance(deep, PLANCK),
            InverseCovariance(shallow, PLANCK, deep),
        )
    )
    assert lent == pytest.approx(own)


def test_a_filtered_channel_beside_an_unfiltered_one_is_warned_of():
    with pytest.warns(UserWarning, match="a: one filter; b: no filter"):
        joint_of({"a": survey(0.02, 30), "b": survey(0.04)}, probes=5)


def test_scans_that_cannot_be_shared_are_named():
    one, maps = survey(1.0), np.random.default_rng(0).normal(size=(5, 2, EAST.size))
    joint = joint_of({"a": one, "b": one}, scans=ONE_TELESCOPE)
    for call, cause in [
        (lambda: joint_of({"a": one}, scans=ONE_TELESCOPE), "some of the channels"),
        (lambda: joint_of({"a": one}, scans="telescope"), "some of the channels"),
        (
            lambda: joint_of({"a": one, "b": [one, one]}, scans=ONE_TELESCOPE),
            "equally many surveys",
        ),
        (lambda: joint({"a": maps[:2], "b": maps[2:]}), "equally many maps"),
        (
            lambda: joint.covariance(PLANCK, splits={"a": 2, "b": 3}),
            "equally many splits",
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
