"""The loop treats all estimators alike, so the quick tests take one of each kind."""

import pytest
from helpers import ALL, PAPER

import skbv


def _parametrized(classes):
    quick = skbv.TwoDecayWeightedFD, skbv.AdaptiveFD
    cases = [pytest.param(one, marks=() if one in quick else pytest.mark.slow) for one in classes]
    return pytest.mark.parametrize("estimator", cases)


every_estimator, paper_estimators = _parametrized(ALL), _parametrized(PAPER)
