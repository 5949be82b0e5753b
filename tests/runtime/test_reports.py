"""What a running job says of its own progress."""

from math import inf, nan

import pytest

from sojourn.runtime.job import Job, checked_features


def after_4_s():
    job = Job()
    job.predicted, job.state, job.attained, job.resumed = 50.0, "running", 3.0, 9.0
    return job


@pytest.mark.parametrize(
    ("progress", "remaining", "total"),
    [(0.25, None, 16), (1, None, 4), (0, None, 50), (None, 2, 6), (None, 0, 4), (0.25, 2, 6)],
)
def test_a_report_replaces_the_prediction(progress, remaining, total):
    job = after_4_s()
    job.report(progress, remaining, 10.0)
    job.attained = 4.0
    assert (job.total, job.remaining) == pytest.approx((total, total - 4), abs=0.001)


@pytest.mark.parametrize(
    ("progress", "remaining"), [(1.5, None), (-0.5, None), (nan, None), (None, -0.5), (None, inf)]
)
def test_a_report_that_cannot_be_true_is_named(progress, remaining):
    with pytest.raises(ValueError, match="remaining should" if remaining else "progress should"):
        after_4_s().report(progress, remaining, 10.0)


def test_an_amount_may_be_zero_and_is_checked_wherever_it_stands():
    assert checked_features({"tokens": 0}) == {"tokens": 0}
    with pytest.raises(ValueError, match="tokens"):
        checked_features({"model": "m", "tokens": float("inf")})
