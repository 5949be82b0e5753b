"""Predicts a job's service time from what is known on arrival.

The logarithm of the mean size is a sum of one weight a feature. Each weight has a variance, and a
surprise is shared out in proportion to it, as in a Kalman filter with a diagonal covariance. So a
new route starts from what its extension, folder and method say, and soon speaks for itself.

Sizes are modelled as exponential around the prediction. That makes it track the arithmetic mean,
which is what ordering needs: a route that is usually cached but sometimes slow is not cheap.
"""

from bisect import bisect_left
from itertools import pairwise
from math import exp, floor, inf, log, log2

from sojourn.estimators.features import KEY_LENGTH, key_features
from sojourn.estimators.weights import Weight, Weights

SIZES = tuple(float(f"{digits}e{power}") for power in range(-7, 5) for digits in range(10, 100))
"""Every value that a prediction takes: two significant digits, from a microsecond up."""
_LOG_BOUNDS = tuple(log(low * high) / 2 for low, high in pairwise(SIZES))

_FEATURES = 16_384
_CACHED = 4096
_FIRST_GUESS = 0.1
_PRIOR_VARIANCE = 0.5
# Variance added at each lesson, so that old lessons fade.
_DRIFT = 2e-5
_ROUTE_DRIFT = 3e-4
# Until a route shows otherwise, its size is taken to grow as the root of its hint.
_HINT_POWER = 0.5
_HINT_VARIANCE = 0.1
_HINT_STEPS = 8  # a doubling
# A key that has given many lessons gives at most one in this many seconds.
_MANY_LESSONS = 64
_LESSON_GAP = 0.01
# Keys never seen before share a ration: so many a second, after a burst of so many.
_STRANGER_RATE = 500
_STRANGER_BURST = 1000


class Profile:
    """The features of requests that look alike, and the last prediction for them."""

    __slots__ = ("features", "hint", "hint_feature", "lessons", "predicted", "rest", "version")

    predicted: float

    def __init__(self, key: str, size: float | None, cls: str) -> None:
        *shared, route = key_features(key, cls)
        self.hint = 0.0
        self.hint_feature = None
        if size == 0:
            shared.append(f"empty {route}")
        elif size is not None:
            step = floor(log2(size) * _HINT_STEPS)
            self.hint = step / _HINT_STEPS * log(2)
            self.hint_feature = f"hint {route}"
            # Steps at three widths follow a relation of any shape.
            shared += (f"step {width} {step // width} {route}" for width in (16, 4, 1))
        self.features = (*shared, route)
        self.lessons = 0
        self.version = -1
        self.rest = -inf
        """Jobs that arrive before this time give no lesson."""

    @property
    def route(self) -> str:
        return self.features[-1]


class SizePredictor:
    """Learns from finished jobs. Its memory is bounded whatever keys arrive."""

    def __init__(self) -> None:
        self.weights = Weights(_FEATURES)
        self.base: float | None = None
        """The logarithm of the first size seen, which makes the model free of units."""
        self._version = 0
        self._strangers_rest = -inf
        self._profiles: dict[object, Profile] = {}
        self._older_profiles: dict[object, Profile] = {}

    def profile(self, key: str, size: float | None = None, cls: str = "") -> Profile:
        """Look a request up. The result's `predicted` is current."""
        if len(key) > KEY_LENGTH:
            key = key[:KEY_LENGTH]
        name: object = key
        if size is not None or cls:
            name = (key, cls, floor(log2(size) * _HINT_STEPS) if size else str(size is None))
        profile = self._profiles.get(name)
        if profile is None:
            profile = self._older_profiles.get(name)
            if profile is None:
                # Keys that differ only in an identifier share one, and so its ration of lessons.
                new = Profile(key, size, cls)
                twin = self._profiles.get(new.features) or self._older_profiles.get(new.features)
                profile = self._profiles[new.features] = twin or new
            if len(self._profiles) >= _CACHED:
                self._older_profiles, self._profiles = self._profiles, {}
            self._profiles[name] = profile
        if profile.version != self._version:
            profile.version = self._version
            profile.predicted = SIZES[bisect_left(_LOG_BOUNDS, self._log_size(profile))]
        return profile

    def enrol(self, profile: Profile, now: float) -> Profile | None:
        """Pick a job to learn from. That is done on arrival, so that its size plays no part."""
        if profile.lessons >= _MANY_LESSONS:
            profile.rest = now + _LESSON_GAP
        elif not profile.lessons:
            if self._strangers_rest > now:
                return None
            earliest = now - _STRANGER_BURST / _STRANGER_RATE
            self._strangers_rest = max(self._strangers_rest, earliest) + 1 / _STRANGER_RATE
        return profile

    def learn(self, profile: Profile, seconds: float, *, complete: bool = True) -> None:
        """Learn from one job.

        A job that failed or was cancelled shows only that the work takes at least `seconds`,
        so it can raise a prediction and never lowers one.
        """
        observed = log(min(max(seconds, SIZES[0]), SIZES[-1]))
        surprise = observed - self._log_size(profile)
        if not complete and surprise <= 0:
            return
        if self.base is None:
            self.base, surprise = observed, 0.0
        profile.lessons += 1
        self._version += 1

        store = self.weights
        weights = [
            store.use(feature) or store.add(feature, Weight(0.0, _PRIOR_VARIANCE, 1.0))
            for feature in profile.features
        ]
        _watch_for_drop(weights[-1], surprise)
        variance = sum([weight.variance for weight in weights])
        hint = store.use(profile.hint_feature) if profile.hint_feature else None
        offset = _offset(profile, hint) if hint else 0.0
        if hint:
            variance += hint.variance * offset**2

        step = _posterior_shift(surprise, variance) / variance
        shrink = 1 / (variance + 1)
        for weight in weights:
            weight.mean += step * weight.variance
            weight.variance += _DRIFT - shrink * weight.variance**2
        weights[-1].variance += _ROUTE_DRIFT
        if hint:
            hint.mean += step * hint.variance * offset
            hint.variance += _DRIFT - shrink * (hint.variance * offset) ** 2

    def _log_size(self, profile: Profile) -> float:
        table = self.weights.table
        total = log(_FIRST_GUESS) if self.base is None else self.base
        for feature in profile.features:
            if weight := table.get(feature):
                total += weight.mean
        if profile.hint_feature:
            hint = table.get(profile.hint_feature) or self.weights.add(
                profile.hint_feature, Weight(_HINT_POWER, _HINT_VARIANCE, profile.hint)
            )
            total += hint.mean * _offset(profile, hint)
        return total


def _offset(profile: Profile, hint: Weight) -> float:
    return min(max(profile.hint - hint.note, -10.0), 10.0)


def _posterior_shift(surprise: float, variance: float) -> float:
    """The d that solves d / variance = exp(surprise - d) - 1, by Newton's method."""
    surprise = min(max(surprise, -30.0), 30.0)
    shift = log(1 + variance * exp(surprise)) - log(1 + variance)
    for _ in range(2):
        ratio = exp(surprise - shift)
        shift -= (shift / variance - ratio + 1) / (1 / variance + ratio)
    return shift


def _watch_for_drop(route: Weight, surprise: float) -> None:
    """Doubt a route again when it keeps running far below its prediction.

    One long job is strong evidence under the model and one short job is weak, so without this a
    route that became cheap would take hundreds of jobs to be believed.
    """
    route.note += (exp(min(surprise, 3.0)) - route.note) / 12
    if route.note < 0.2:
        route.note = 0.4
        route.variance += _PRIOR_VARIANCE
