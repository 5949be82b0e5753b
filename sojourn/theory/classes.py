"""The multi-class M/G/1 queue that most of the closed forms start from."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from sojourn.errors import InputError

Moments = tuple[float, float, float]
Vector = tuple[float, ...]

# Estimated moments of a constant size miss E S² = (E S)² by rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Classes:
    """Poisson classes that share one server, checked to be possible and stable."""

    rates: Vector
    moments: tuple[Moments, ...]
    loads: Vector
    load: float
    residual: float
    """W0, the mean work left in the job that an arrival finds in service."""

    @classmethod
    def of(cls, rates: Iterable[float], moments: Iterable[Iterable[float]]) -> "Classes":
        λ = numbers("rates", rates)
        rows = [numbers(f"moments[{k}]", row) for k, row in enumerate(moments)]
        if not λ:
            raise InputError("rates is empty: there must be at least one class")
        if len(rows) != len(λ):
            raise InputError(f"there are {len(λ)} rates but {len(rows)} rows of moments")
        m = tuple(_possible(f"moments[{k}]", row) for k, row in enumerate(rows))
        loads = tuple(rate * row[0] for rate, row in zip(λ, m, strict=True))
        residual = math.fsum(rate * row[1] for rate, row in zip(λ, m, strict=True)) / 2
        return cls(λ, m, loads, stable(math.fsum(loads)), residual)

    @property
    def fcfs_wait(self) -> float:
        return self.residual / (1 - self.load)

    def each(self, name: str, values: Iterable[float], *, positive: bool = False) -> Vector:
        """Check that `values` holds one number for each class."""
        checked = numbers(name, values, positive=positive)
        if len(checked) != len(self.rates):
            raise InputError(f"there are {len(self.rates)} rates but {len(checked)} {name}")
        return checked


def stable(load: float) -> float:
    if not load < 1:
        raise InputError(
            f"the queue is unstable: its load is {load:.6g}, and waits grow without limit"
            " unless the load is below 1"
        )
    return load


def numbers(name: str, values: Iterable[float], *, positive: bool = False) -> Vector:
    try:
        floats = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a sequence of numbers") from None
    for k, value in enumerate(floats):
        number(f"{name}[{k}]", value, positive=positive)
    return floats


def number(name: str, value: float, *, positive: bool = False) -> float:
    if not 0 <= value < math.inf or (positive and value == 0):
        bound = "above 0" if positive else "0 or more"
        raise InputError(f"{name} is {value:g}, but must be finite and {bound}")
    return value


def _possible(name: str, row: Vector) -> Moments:
    if len(row) != 3:
        raise InputError(f"{name} must be (E S, E S², E S³), but has {len(row)} entries")
    m1, m2, m3 = row
    if m2 < m1 * m1 * (1 - _ROUNDING):
        raise InputError(
            f"{name} is impossible: E S² = {m2:g} is below (E S)² = {m1 * m1:g}."
            " Give raw moments, not the variance"
        )
    if m1 * m3 < m2 * m2 * (1 - _ROUNDING):
        raise InputError(f"{name} is impossible: no service time has E S × E S³ below (E S²)²")
    return m1, m2, m3
