"""The settings of `Config` as keyword arguments, so that editors complete and check them."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Required, TypedDict

__all__ = ["Limit", "Options", "PolicyOptions", "Settings"]

Limit = int | Literal["auto"]
Time = float | str
"""Seconds, or text such as "250ms"."""
Slots = int | str
"""A number, or a percentage such as "25%"."""


class ClassSettings(TypedDict, total=False):
    match: str | Sequence[str]
    slope: float | None
    timeout: Time | None
    within: Time | None
    bypass: bool
    reserve: Slots | None
    max_slots: Slots | None
    max_queue: int | None


class FlowSettings(TypedDict, total=False):
    identify: bool
    weights: Mapping[str, float]
    max_slots: Slots | None
    max_queue: int | None


class TargetSettings(TypedDict, total=False):
    weight: float
    mean_power: float
    sd_power: float
    within: Time | None
    late_factor: float
    max_sd: Time | None
    waits: Mapping[str, Time]
    wait_ratios: Mapping[str, float]


class ControllerSettings(TypedDict, total=False):
    interval: Time
    window: int
    margin: float
    size_classes: int
    half_life: Time


class BodySettings(TypedDict, total=False):
    learn: bool
    fields: str | Sequence[str]
    max_bytes: int


class LinkSettings(TypedDict, total=False):
    rate: Required[float]
    policy: str
    chunk: int


class Options(TypedDict, total=False):
    """Every setting but `slots` and `policy`, which some callers take by position."""

    version: Literal[1]
    max_slots: int | None
    max_queue: int
    timeout: Time | None
    classes: Mapping[str, ClassSettings | None]
    flows: FlowSettings
    isolate: bool
    dry_run: bool
    server_timing: bool
    thresholds: Sequence[Time]
    offsets: Sequence[Time]
    slopes: Sequence[float]
    levels: Sequence[Time]
    weights: Sequence[float]
    parameter: float
    exponents: Sequence[float]
    rank: str | Callable[[float, float], Any] | None
    seed: int
    quantum: Time
    link: LinkSettings | None
    state: str | os.PathLike[str] | None
    target: TargetSettings
    controller: ControllerSettings
    body: BodySettings
    proxy: Mapping[str, Any]
    redis: str | Mapping[str, Any] | None


class PolicyOptions(Options, total=False):
    """Every setting but `slots`."""

    policy: str


class Settings(PolicyOptions, total=False):
    """Every setting."""

    slots: Limit
