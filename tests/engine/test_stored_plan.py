"""Which stored plans are taken."""

from dataclasses import replace
from math import inf, nan

import pytest
from pydantic import TypeAdapter, ValidationError

from sojourn.engine.stored_plan import CheckedPlan
from sojourn.runtime.plan import Plan

check = TypeAdapter(CheckedPlan).validate_python
PLAN = Plan(
    "boost", (0.5, 0.5), (3.0, 0.5, 0.25), (1.0, 2.0), (1.0, 2.0), (9.0, 3.0, 1.0),
    offsets=(2.0, 1.0, 0.0), patience=(0.0, 4.0), caution=-10.0,
)  # fmt: skip


def test_a_plan_at_the_edge_of_every_rule_is_taken():
    assert check(PLAN) == PLAN


@pytest.mark.parametrize(
    ("changed", "named"),
    [
        ({"policy": "auto"}, "policy"),
        ({"slopes": (1.0,) * 2}, "slopes"),
        ({"slopes": (1.0,) * 4}, "slopes"),
        ({"weights": (1.0,) * 2}, "weights"),
        ({"weights": (1.0,) * 4}, "weights"),
        ({"offsets": (1.0,)}, "offsets"),
        ({"patience": (1.0,)}, "patience"),
        *(({"class_slopes": (1.0, bad)}, "numbers") for bad in (0.0, -1.0, inf, nan)),
        *(({"loosest": bad}, "times") for bad in (-0.5, inf, nan)),
        ({"caution": -11.0}, "caution"),
        ({"levels": (1.0,) * 99_999, "weights": (1.0,) * 100_000}, "size"),
        ({"thresholds": (2.0, 1.0)}, "order"),
    ],
)
def test_the_rule_that_a_plan_breaks_is_named(changed, named):
    with pytest.raises(ValidationError, match=f"has the wrong {named}"):
        check(replace(PLAN, **changed))
