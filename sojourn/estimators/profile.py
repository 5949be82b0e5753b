"""What is known of a request on arrival, as the features that the predictor weighs.

Features' names are stored in state files, so one that is renamed is forgotten.
"""

from hashlib import blake2b
from itertools import islice
from math import floor, inf, log, log2
from typing import Any, NamedTuple

from sojourn.estimators.features import extension
from sojourn.estimators.segments import Route
from sojourn.estimators.weights import Terms
from sojourn.runtime.job import LONGEST_NAME, MOST_FEATURES, ROUTE, Features

# The variance of a feature's weight before any job is seen. With more, one job is believed sooner,
# and a chance result misleads for longer.
PRIOR_VARIANCE = 0.5
# That of a feature which may name an id. Less is misled less by one user's few jobs; more is
# quicker to tell apart the endpoints of an API that has hundreds.
_ID_VARIANCE = 0.25
# That of a power for one model or operation alone, which may follow an amount that others ignore.
_KIND_VARIANCE = 0.05
# Amounts are rounded down to one of this many steps a doubling. More steps follow an exact hint
# more closely, and fewer requests share a profile.
_STEPS = 8
_ZERO = -(1 << 20)
"""The step of an amount of 0, far below that of any other."""


class _Curve(NamedTuple):
    """How time is first thought to follow an amount: as a power of it, corrected in steps."""

    power: float
    power_variance: float
    step_widths: tuple[int, ...]
    step_variance: float


# A hint alone is all there is to go on, so its steps are fine and free to take any shape.
_LONE_HINT = _Curve(0.5, 0.1, (16, 4, 1), PRIOR_VARIANCE)
# Of several amounts most matter little, and free steps for each would only add noise.
_AMOUNT = _Curve(0.5, 0.25, (16, 4), 0.05)
# Beside features a hint is often a body's length, which must prove that it matters.
_HINT_AMONG_FEATURES = _AMOUNT._replace(power=0.0)

Facts = tuple[tuple[str, str | int], ...]
"""Each feature's name, with its text or its amount's `step`."""


class Power(NamedTuple):
    """A feature whose weight multiplies the logarithm of an amount."""

    feature: str
    log_amount: float
    prior_mean: float
    prior_variance: float


def step(amount: float) -> int:
    """Where `amount` lies on a logarithmic scale."""
    return floor(log2(amount) * _STEPS) if amount else _ZERO


def facts_of(features: Features) -> Facts:
    """`features` in a bounded form that can be hashed. A number that is no amount is left out."""
    return tuple(
        [
            (name[:LONGEST_NAME], value[:LONGEST_NAME] if isinstance(value, str) else step(value))
            for name, value in islice(features.items(), MOST_FEATURES)
            if isinstance(value, str) or 0 <= value < inf
        ]
    )


class Profile:
    """The features of requests that look alike, and the last prediction for them."""

    __slots__ = (
        "account",
        "features",
        "groups",
        "jobs",
        "name",
        "path",
        "powers",
        "predicted",
        "route",
        "skip_until",
        "spread",
        "terms",
        "version",
    )

    predicted: float
    """The mean time of such a job, in seconds."""
    spread: float
    """About the standard deviation of log(actual / predicted time). One of `SPREADS`."""
    route: str
    """A name for its route, with the ids merged."""
    name: str
    """Its method and its template, as the framework declares it if it does."""
    features: dict[str, float]
    """Each with the variance that its weight starts from."""
    groups: list[str]
    """The features that stand for jobs like it, from the narrowest to the widest."""

    def __init__(
        self,
        path: str,
        method: str,
        route: Route,
        query: str,
        cls: str,
        hint: int | None,
        facts: Facts,
    ) -> None:
        self.path = path
        """That of one such request."""
        self.powers: list[Power] = []
        self.terms: Terms | None = None
        """Its weights, once it has been learned from twice."""
        self.jobs = 0
        """How many were learned from."""
        self.skip_until = -inf
        """Jobs that arrive before this time are not learned from."""
        self.version = -1
        self.account: Any = None
        """Its route's, for whoever keeps them."""

        given = dict(facts)
        self._add_route(method, route, query, cls, given.pop(ROUTE, None))
        hint_curve = _HINT_AMONG_FEATURES if given else _LONE_HINT
        kind = None
        if route.by_values != route.by_either:  # it holds a name that looks like an id
            kind = self._add_kind(route.by_values, _ID_VARIANCE)
        if given:
            kind = self._add_names(given, kind)
        if hint is not None:
            self._add_amount(self.route, hint, hint_curve, kind)
        for name, at in given.items():
            if not isinstance(at, str):
                self._add_amount(_digest(name, self.route), at, _AMOUNT, kind)

    def _add_route(self, method: str, route: Route, query: str, cls: str, declared: object) -> None:
        path = route.by_looks
        has_ids = route.by_either != path
        parent, _, last = path.rstrip("/").rpartition("/")
        suffix = f"extension {extension(last).lower()}"
        self.route = own = f"route {cls} {method} {path}"
        self.name = f"{method} {declared or route.by_either}".strip()
        self.groups = [own, suffix]
        fine = _ID_VARIANCE if has_ids else PRIOR_VARIANCE
        self.features = {
            f"class {cls}": PRIOR_VARIANCE,
            f"method {method}": PRIOR_VARIANCE,
            suffix: PRIOR_VARIANCE,
            f"depth {path.count('/')}": PRIOR_VARIANCE,
            f"query {query}": PRIOR_VARIANCE,
            f"folder {parent.rpartition('/')[2]}": fine,
            f"parent {parent}": fine,
            f"last {last}": fine,
            own: fine,
        }
        if has_ids or declared not in (None, path):
            pattern = f"pattern {cls} {method} {declared or route.by_either}"
            self.features[pattern] = PRIOR_VARIANCE
            self.groups.insert(1, pattern)
            if has_ids:
                self.route = pattern

    def _add_names(self, given: dict[str, str | int], kind: str | None) -> str:
        """Add each name, and return one feature for them all and for which amounts are given."""
        names = sorted((name, at if isinstance(at, str) else "") for name, at in given.items())
        for name, text in names:
            if text:
                self.features[f"name {_digest(name, text)}"] = PRIOR_VARIANCE
        return self._add_kind((kind, names), PRIOR_VARIANCE)

    def _add_kind(self, marks: object, variance: float) -> str:
        """Add a group within the route."""
        kind = f"kind {_digest(self.route, marks)}"
        self.features[kind] = variance
        self.groups.insert(0, kind)
        return kind

    def _add_amount(self, label: str, at: int, curve: _Curve, kind: str | None) -> None:
        if at == _ZERO:
            self.features[f"empty {label}"] = PRIOR_VARIANCE
            return
        for width in curve.step_widths:
            self.features[f"step {width} {at // width} {label}"] = curve.step_variance
        log_amount = at / _STEPS * log(2)
        self.powers.append(Power(f"hint {label}", log_amount, curve.power, curve.power_variance))
        if kind is not None:
            self.powers.append(Power(f"hint {_digest(label, kind)}", log_amount, 0, _KIND_VARIANCE))


def _digest(*parts: object) -> str:
    """Short whatever users send, and it keeps their text out of the state file."""
    return blake2b(ascii(parts).encode(), digest_size=8).hexdigest()
