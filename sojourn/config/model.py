"""Every setting, with its default and its checks."""

import difflib
from collections.abc import Callable, Iterable
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ImportString, field_validator, model_validator

from sojourn.config.body import BodyConfig
from sojourn.config.fields import (
    Count,
    Mistake,
    Name,
    Number,
    Positive,
    PositiveCount,
    PositiveSeconds,
    Seconds,
    Section,
    Texts,
)
from sojourn.config.proxy import ProxyConfig
from sojourn.config.redis import RedisConfig, check_shareable
from sojourn.config.shares import FlowsConfig, Slots
from sojourn.runtime.queues import DISCIPLINES, discipline_of

POLICIES = ("auto", *DISCIPLINES)
MAX_CLASSES = 1024
_KINDS = ("within", "max_sd", "waits", "wait_ratios")
_CUTS_AND_VALUES = (("thresholds", "slopes"), ("thresholds", "offsets"), ("levels", "weights"))
_AUTO_SLOTS = (128, 1024)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The likely fix for a word that is not among `choices`."""
    choices = list(choices)
    if close := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"did you mean {close[0]!r}?"
    return "choose from " + ", ".join(choices[:40]) if choices else "none is defined"


class ClassConfig(Section):
    match: Texts = ()
    slope: Positive | None = None
    timeout: Seconds | None = None
    within: PositiveSeconds | None = None
    bypass: bool = False
    reserve: Slots | None = None
    max_slots: Slots | None = None
    max_queue: Count | None = None


class TargetConfig(Section):
    weight: Number = 1.0
    mean_power: Annotated[Positive, Field(le=8)] = 1.0
    sd_power: Annotated[Positive, Field(le=8)] = 1.0
    within: PositiveSeconds | None = None
    late_factor: Annotated[Positive, Field(ge=1)] = 10.0
    """A job that was put last regains its turn at this many times its `within`."""
    max_sd: PositiveSeconds | None = None
    waits: dict[str, PositiveSeconds] = Field(default_factory=dict)
    wait_ratios: dict[str, Positive] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        stated = [key for key in _KINDS if getattr(self, key)]
        shaped = [key for key in ("weight", "mean_power", "sd_power") if getattr(self, key) != 1]
        stated += shaped[:1]
        if len(stated) > 1:
            raise Mistake((stated[1],), f"cannot be combined with {stated[0]}; keep one of them")
        if len(self.wait_ratios) == 1:
            raise Mistake(("wait_ratios",), "a ratio needs at least two classes")
        return self


class ControllerConfig(Section):
    interval: PositiveSeconds = 1.0
    window: Annotated[PositiveCount, Field(ge=256, le=262_144)] = 4096
    margin: Annotated[Number, Field(lt=1)] = 0.005
    size_classes: Annotated[PositiveCount, Field(le=32)] = 8
    half_life: PositiveSeconds = 60.0


class LinkConfig(Section):
    rate: Positive
    """Bytes a second."""
    policy: Name = "srpt"
    chunk: Annotated[PositiveCount, Field(ge=256, le=1 << 20)] = 16_384

    @field_validator("policy")
    @classmethod
    def _can_pause(cls, policy: str) -> str:
        choices = ["fcfs", *(name for name, queue in DISCIPLINES.items() if queue.preemptive)]
        if policy not in choices:
            raise ValueError(
                f"a link needs fcfs or a preemptive policy; {suggest(policy, choices)}"
            )
        return policy


class Config(Section):
    version: Literal[1] = 1
    slots: PositiveCount = _AUTO_SLOTS[0]
    max_slots: PositiveCount | None = None
    policy: Name = "auto"
    max_queue: Count = 10_000
    timeout: Seconds | None = None
    classes: dict[str, ClassConfig] = Field(default_factory=dict, max_length=MAX_CLASSES)
    flows: FlowsConfig = Field(default_factory=FlowsConfig)
    isolate: bool = True
    dry_run: bool = False
    server_timing: bool = False

    thresholds: Annotated[tuple[PositiveSeconds, ...], Field(max_length=MAX_CLASSES)] = ()
    slopes: tuple[Positive, ...] = ()
    offsets: tuple[Seconds, ...] = ()
    levels: Annotated[tuple[PositiveSeconds, ...], Field(max_length=MAX_CLASSES)] = ()
    weights: tuple[Positive, ...] = ()
    parameter: Annotated[Number, Field(le=1)] = 0.5
    exponents: tuple[Number, Number] = (1.0, 1.0)
    rank: ImportString[Callable[[float, float], Any]] | None = None
    seed: Count = 0
    quantum: Seconds = 0.0
    link: LinkConfig | None = None
    state: Path | None = None

    target: TargetConfig = Field(default_factory=TargetConfig)
    controller: ControllerConfig = Field(default_factory=ControllerConfig)
    body: BodyConfig = Field(default_factory=BodyConfig)
    proxy: ProxyConfig = Field(default_factory=ProxyConfig)
    redis: RedisConfig | None = None

    @model_validator(mode="before")
    @classmethod
    def _auto_slots(cls, data: Any) -> Any:
        """No `slots`, or `auto`, means a search from the usual start up to `max_slots`."""
        if isinstance(data, dict) and str(data.get("slots", "auto")).strip().lower() == "auto":
            data = {key: value for key, value in data.items() if key != "slots"}
            if data.get("max_slots") is None:
                data["max_slots"] = _AUTO_SLOTS[1]
        return data

    @property
    def states_slots(self) -> bool:
        """Whether `slots` is a number that the user gave."""
        return "slots" in self.model_fields_set

    @field_validator("policy")
    @classmethod
    def _known_policy(cls, policy: str) -> str:
        if policy not in ("auto", *DISCIPLINES):
            raise ValueError(f"there is no policy {policy!r}; {suggest(policy, POLICIES)}")
        return policy

    @field_validator("thresholds", "levels")
    @classmethod
    def _ascending(cls, cuts: tuple[float, ...]) -> tuple[float, ...]:
        if any(low >= high for low, high in pairwise(cuts)):
            raise ValueError("should be in ascending order, with no repeats")
        return cuts

    @field_validator("classes", mode="before")
    @classmethod
    def _bare_names(cls, classes: Any) -> Any:
        if isinstance(classes, dict):
            return {name: {} if value is None else value for name, value in classes.items()}
        return classes

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for cuts, values in _CUTS_AND_VALUES:
            needed, given = len(getattr(self, cuts)) + 1, len(getattr(self, values))
            if given and given != needed:
                raise Mistake(
                    (values,),
                    f"{given} {values} need {given - 1} {cuts} between them, not {needed - 1}",
                )
        for name in (self.policy, *([self.link.policy] if self.link else [])):
            if self.rank is None and "rank" in discipline_of(name).reads:
                raise Mistake(
                    ("policy",), f"{name} needs a rank, such as 'rank: my_module:my_rank'"
                )
        if self.max_slots is not None and not self.states_slots:
            vars(self)["slots"] = min(self.slots, self.max_slots)  # it stays unstated
        if self.max_slots is not None and self.max_slots < self.slots:
            raise Mistake(("max_slots",), f"should be at least slots, which is {self.slots}")
        if self.redis is not None:
            check_shareable(self.policy)
        for name in self.classes:
            if not 0 < len(name) <= 64 or name.startswith("size-"):
                raise Mistake(
                    ("classes", name),
                    "a name has 1 to 64 characters, and 'size-' starts only learned classes",
                )
        self._check_shares()
        for kind in ("waits", "wait_ratios"):
            for name in getattr(self.target, kind):
                if name not in self.classes:
                    raise Mistake(
                        ("target", kind, name),
                        f"is not under classes; {suggest(name, self.classes)}",
                    )
        return self

    def _check_shares(self) -> None:
        slots, reserved = self.max_slots or self.slots, 0
        for name, cls in self.classes.items():
            for key in ("reserve", "max_slots", "max_queue"):
                if cls.bypass and getattr(cls, key) is not None:
                    raise Mistake(("classes", name, key), "a class with bypass takes no slot")
            if cls.reserve is None:
                continue
            where, own = ("classes", name, "reserve"), cls.reserve.of(slots)
            cap = cls.max_slots  # where the limit is found, only like amounts can be compared
            if (
                cap
                and (not self.max_slots or cap.percent == cls.reserve.percent)
                and own > cap.of(slots)
            ):
                raise Mistake(where, f"should be at most its max_slots, which is {cls.max_slots}")
            if (reserved := reserved + own) > slots:
                raise Mistake(where, f"the reserves come to {reserved} slots, of only {slots}")
        if (
            sum(c.reserve.amount for c in self.classes.values() if c.reserve and c.reserve.percent)
            > 100
        ):
            raise Mistake(("classes",), "the reserves come to more than 100%")
        if self.flows.weights and not self.isolate:
            raise Mistake(("flows", "weights"), "there are no shares to weigh with isolate: false")
