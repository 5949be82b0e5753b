"""When an upstream is said to be down, hung or failing, on a virtual clock."""

from types import SimpleNamespace

import pytest

from sojourn.proxy.troubles import Troubles
from sojourn.proxy.upstream import Upstream


def told(behave, word):
    """The times at which `word` is said. `behave` is told ten times a second if it is trouble's
    time, which is from 20 s to 40 s."""
    troubles, times = Troubles(), []
    sick, well = Upstream("http://127.0.0.1:1", float), Upstream("http://127.0.0.1:2", float)
    for tick in range(600):
        well.responses += 1
        behave(sick, 200 <= tick < 400, tick)
        troubles.look([sick, well], tick / 10)
        assert not any(well.url in notice for notice in troubles.notices)
        times += [tick / 10 for notice in troubles.notices if word in notice]
    return times


def owing(estimate, status=0):
    return [SimpleNamespace(estimate=estimate, request_state="sent", status=status)]


def down(upstream, bad, tick):
    upstream.up = not bad


def failing(upstream, bad, tick):
    upstream.responses += 1
    upstream.errors += bad or tick % 10 == 0


def hung(upstream, bad, tick):
    upstream.responses += not bad
    upstream.jobs = owing(0.05)


@pytest.mark.parametrize("behave", [down, failing, hung])
def test_it_is_told_within_five_seconds_and_dropped_within_ten(behave):
    times = told(behave, behave.__name__)
    assert 20 <= times[0] < 24 and 39.5 < times[-1] < 45
    assert len(times) == round((times[-1] - times[0]) * 10) + 1


@pytest.mark.parametrize("jobs", [[], owing(15), owing(0.05, 200)], ids=["idle", "slow", "stream"])
def test_silence_that_is_expected_is_no_trouble(jobs):
    assert told(lambda upstream, *_: setattr(upstream, "jobs", jobs), "upstream") == []
