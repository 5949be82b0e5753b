"""The YAML file that describes a workload, for `sojourn simulate` and `sojourn solve`."""

import glob
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sojourn.config import Config, load
from sojourn.config.fields import (
    Mistake,
    Name,
    Number,
    Positive,
    PositiveCount,
    PositiveSeconds,
    Seconds,
    Section,
)
from sojourn.config.model import suggest
from sojourn.errors import InputError
from sojourn.planning.measured_sizes import read_sizes
from sojourn.simulation.workloads import Bursts, JobClass, Workload
from sojourn.theory import Sizes

MAX_CLASSES = 64
MAX_SLOTS = 100_000
# With fewer slots busy on average, a run lasts so long that a job's size is lost in rounding.
_LEAST_WORK = 1e-4

# For each kind, the keys that it needs and those that it may have.
_Kinds = dict[str, tuple[tuple[str, ...], tuple[str, ...]]]
_SIZES: _Kinds = {
    "exponential": (("mean",), ("shift",)),
    "constant": (("mean",), ()),
    "hyperexponential": (("means", "shares"), ()),
    "lognormal": (("mean", "sigma"), ()),
    "weibull": (("mean", "shape"), ()),
    "bounded-pareto": (("alpha", "low", "high"), ()),
    "empirical": ((), ("values", "shares", "file")),
}
_ARRIVALS: _Kinds = {
    "poisson": ((), ()),
    "bursty": (("burst", "calm", "ratio"), ()),
    "on-off": (("burst", "calm"), ()),
}


class _OfAKind(Section):
    kind: Name

    @model_validator(mode="before")
    @classmethod
    def _bare_kind(cls, data: Any) -> Any:
        return {"kind": data} if isinstance(data, str) else data

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None and key != "kind"}

    def check_keys(self, kinds: _Kinds) -> None:
        if self.kind not in kinds:
            raise Mistake(("kind",), f"there is no kind {self.kind!r}; {suggest(self.kind, kinds)}")
        needed, optional = kinds[self.kind]
        for key in self.given():
            if key not in needed + optional:
                takes = ", ".join(needed + optional) or "no other key"
                raise Mistake((key,), f"means nothing to {self.kind}, which takes {takes}")
        for key in needed:
            if key not in self.given():
                raise Mistake((key,), f"is required for {self.kind}; add it")


class _Sizes(_OfAKind):
    mean: PositiveSeconds | None = None
    shift: Seconds | None = None
    means: Annotated[tuple[PositiveSeconds, ...], Field(max_length=16)] | None = None
    shares: tuple[Number, ...] | None = None
    sigma: Positive | None = None
    shape: Positive | None = None
    alpha: Positive | None = None
    low: PositiveSeconds | None = None
    high: PositiveSeconds | None = None
    values: tuple[Seconds, ...] | None = None
    file: str | None = None

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.check_keys(_SIZES)
        if self.file is None:
            if self.kind == "empirical" and self.values is None:
                raise ValueError("empirical needs values, or a file: a list of times, or a log")
            self.build(Path())
        elif len(self.given()) > 1:
            raise Mistake(("file",), "cannot be combined with values or shares; keep one")
        return self

    def build(self, folder: Path) -> Sizes:
        if self.file is not None:
            return read_sizes(folder / Path(self.file).expanduser())
        if self.kind == "constant":
            return Sizes.constant(self.given()["mean"])
        sizes: Sizes = getattr(Sizes, self.kind.replace("-", "_"))(**self.given())
        return sizes


class _Arrivals(_OfAKind):
    burst: Annotated[PositiveSeconds, Field(le=10**9)] | None = None
    calm: Annotated[PositiveSeconds, Field(le=10**9)] | None = None
    ratio: Annotated[Positive, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.check_keys(_ARRIVALS)
        return self

    def build(self) -> Bursts | None:
        if self.burst is None or self.calm is None:
            return None
        return Bursts(self.burst, self.calm, 1 / self.ratio if self.ratio else 0.0)


class _Class(Section):
    share: Positive = 1.0
    sizes: _Sizes
    slope: Positive | None = None


class _File(Section):
    version: Literal[1] = 1
    slots: Annotated[PositiveCount, Field(le=MAX_SLOTS)] | None = None
    rate: Positive | None = None
    load: Positive | None = None
    arrivals: _Arrivals = Field(default_factory=lambda: _Arrivals(kind="poisson"))
    sizes: _Sizes | None = None
    classes: dict[str, _Class] = Field(default_factory=dict, max_length=MAX_CLASSES)
    prediction_error: Annotated[Number, Field(le=8)] = 0.0

    @field_validator("classes")
    @classmethod
    def _names(cls, classes: dict[str, _Class]) -> dict[str, _Class]:
        for name in classes:
            if not name or not name.isprintable() or "?" in name:
                raise Mistake((name,), "a name is one line of text, with no question mark")
        return classes

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        for one, other in (("rate", "load"), ("sizes", "classes")):
            if getattr(self, one) and getattr(self, other):
                raise Mistake((other,), f"cannot be combined with {one}; keep one of them")
        if not self.sizes and not self.classes:
            raise ValueError("give sizes, such as 'sizes: {kind: exponential, mean: 50ms}'")
        return self


@dataclass(frozen=True)
class Setting:
    workload: Workload
    config: Config
    """It has a class for each named class of the workload."""

    @property
    def has_latency_target(self) -> bool:
        config = self.config
        return any([config.target.within, *(each.within for each in config.classes.values())])

    def describe(self) -> str:
        workload, slots = self.workload, self.config.slots
        return (
            f"{workload.rate:.4g} jobs a second, of mean size {workload.sizes.mean:.4g} s,"
            f" on {slots} slot{'s' * (slots > 1)}: load {workload.load(slots):.4g}"
        )


def read_setting(
    path: str | None, config_path: str | None, load_per_slot: float | None, **overrides: Any
) -> Setting:
    """With no file, the workload is Poisson, with exponential sizes of mean 1 s at load 0.7."""
    example = {"load": 0.7, "sizes": {"kind": "exponential", "mean": 1}}
    file = load(_File, path, defaults=example if path is None else None)
    # A config is judged as it stands, so the workload's own slopes then play no part.
    stated = {
        name: {"match": glob.escape(name), "slope": None if config_path else c.slope}
        for name, c in file.classes.items()
    }
    config = load(
        Config,
        config_path,
        {key: value for key, value in overrides.items() if value not in (None, (), {})},
        defaults={"slots": file.slots or 1, "classes": stated},
    )
    if not config.states_slots:
        raise InputError("slots: a simulation needs a number; pass --slots N")
    if config.slots > MAX_SLOTS:
        raise InputError(f"slots is {config.slots}, but at most {MAX_SLOTS} can be simulated")

    folder = Path(path or "").parent
    described = {"": _Class(sizes=file.sizes)} if file.sizes else file.classes
    total = math.fsum(c.share for c in described.values())
    classes = tuple(
        JobClass(name, c.share / total, c.sizes.build(folder)) for name, c in described.items()
    )
    mean = math.fsum(c.share * c.sizes.mean for c in classes)
    wanted = load_per_slot or file.load
    rate = wanted * config.slots / mean if wanted else file.rate
    if rate is None:
        raise InputError(f"{path}: give rate, in jobs a second, or load, such as 'load: 0.8'")
    offered = rate * mean
    if offered / config.slots > 1 - 1e-9:
        more = ""
        if not wanted and offered < MAX_SLOTS:
            more = f", or give it at least {math.floor(offered + 1e-6) + 1} slots"
        raise InputError(
            f"the queue is unstable: {rate:.4g} jobs a second, of mean size {mean:.4g} s, put a"
            f" load of {offered / config.slots:.4g} on each slot, so waits grow without limit."
            f" Bring the load below 1{more}"
        )
    if offered < _LEAST_WORK:
        raise InputError(
            f"the load is {offered / config.slots:.4g}, so light that no job would wait;"
            " check the rate, and the unit of the sizes"
        )
    return Setting(Workload(rate, classes, file.arrivals.build(), file.prediction_error), config)
