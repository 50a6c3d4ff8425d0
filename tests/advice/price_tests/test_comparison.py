"""The regression, against statsmodels and textbook formulas."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from jaxprice.advice.price_tests._comparison import Comparison, against_control, quotient
from jaxprice.advice.price_tests._outcomes import Outcomes

RANDOM = np.random.default_rng(0)
VALUES, ARM = RANDOM.normal(1, 0.1, (14, 2)), np.arange(14) % 2


def plain(values, arm):
    ones = np.ones(len(arm))
    return Comparison(Outcomes(values, ones, ones, np.empty((len(arm), 0))), arm, 2)


def test_weighted_regression_with_hc2_errors_and_a_redundant_covariate():
    weight, covariates = RANDOM.uniform(0.3, 1, 14), RANDOM.normal(size=(14, 2))
    arm = np.arange(14) % 3
    outcomes = Outcomes(VALUES, weight, weight, np.column_stack([covariates, covariates.sum(1)]))
    ours = Comparison(outcomes, arm, 3).linear(against_control(2, 3), 1)
    columns = sm.add_constant(np.column_stack([arm == 1, arm == 2, covariates]))
    theirs = sm.WLS(VALUES[:, 1], columns, weight).fit(cov_type="HC2")
    assert_allclose([ours.value, ours.standard_error], [theirs.params[2], theirs.bse[2]])


def test_two_equal_arms_get_students_interval():
    ours = plain(VALUES, ARM).linear(against_control(1, 2), 0)
    theirs = stats.ttest_ind(VALUES[1::2, 0], VALUES[::2, 0]).confidence_interval(0.9)
    assert_allclose([ours.value - ours.margin, ours.value + ours.margin], theirs)


def test_the_ends_of_fiellers_interval_are_just_rejected():
    values = VALUES + np.outer(ARM, [-0.6, 0.3])
    top, bottom = (plain(values, ARM).linear(against_control(1, 2), k) for k in (0, 1))
    for end in quotient(top, bottom)[1:3]:
        left = values[:, 0] - end * values[:, 1]
        assert stats.ttest_ind(left[1::2], left[::2]).pvalue == pytest.approx(0.1)
    assert quotient(top, bottom._replace(value=0.9 * bottom.margin)) is None
