"""What the settings say of how slots are shared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Protocol


class Slots(Protocol):
    def of(self, slots: int) -> int:
        """How many, given how many there are."""


@dataclass(frozen=True)
class Caps:
    """For one class, or for each flow."""

    reserve: Slots | None = None
    max_slots: Slots | None = None
    max_queue: float = inf


@dataclass(frozen=True)
class Rules:
    """By default there are none: jobs go in the plan's order."""

    isolate: bool = False
    """Whether tenants and routes get fair shares, and short jobs a reserve."""
    sheds_by_flow: bool = False
    within: float = 0.0
    """The usual latency target, if there is one."""
    importance: Sequence[float] = (1.0,)
    """By named class. It weighs a route's share, and a full queue sheds from the least."""
    classes: Mapping[int, Caps] = field(default_factory=dict)
    """Those that have any, by index."""
    flows: Caps = Caps()
    weights: Mapping[str, float] = field(default_factory=dict)

    @property
    def caps_flows(self) -> bool:
        return self.flows != Caps()
