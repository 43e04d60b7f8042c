"""Check the two shortcuts behind Table I: nside 512, and bands that share weights.

Usage: resolution.py table [NSIDE] | resolution.py sharing
"""

import sys

from common import THEORY

import purecl_nb as pcl
from purecl_nb.paper.surveys import BANDS, cap_survey, realistic_survey

WIDER = pcl.Bands([10, 30, 70, 110, 150, 270, 550, 1030])  # cheaper than Table I's


def estimator(survey, bands=BANDS, **options):
    return pcl.Estimator(pcl.optimize_weights(survey, THEORY, bands, **options))


def table(nside=1024):
    cap, masked = cap_survey(nside=int(nside)), realistic_survey(nside=int(nside))
    print("mode counting", pcl.mode_counting(cap, THEORY, BANDS))
    wide = pcl.Bands(BANDS.edges[[0, -1]])
    print("cap, optimal", pcl.cap_bound(cap, THEORY, wide).forecast, flush=True)
    for name, survey, counterterms in [
        ("cap, counterterms", cap, True),
        ("no mask", realistic_survey(nside=int(nside), sources=None), True),
        ("masked", masked, True),
        ("ordinary", masked, False),
    ]:
        built = estimator(survey, WIDER, counterterms=counterterms)
        if survey is cap:
            covariance = pcl.cap_covariance(built, THEORY)
        else:
            covariance = built.covariance(THEORY, eb=False, accuracy=0.05)
        print(name, pcl.forecast(built, THEORY, covariance=covariance), flush=True)


def sharing():
    default, own = (
        estimator(realistic_survey(), **options)
        .covariance(THEORY, eb=False, accuracy=0.1)
        .errors
        for options in ({}, {"share": 1, "tolerance": 1e-3})
    )
    print("EE errors grow by", (100 * (default.ee / own.ee - 1)).round(1), "%")
    print("BB errors grow by", (100 * (default.bb / own.bb - 1)).round(1), "%")


if __name__ == "__main__":
    {"table": table, "sharing": sharing}[sys.argv[1]](*sys.argv[2:])
