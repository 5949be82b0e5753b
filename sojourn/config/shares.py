"""The settings that say how much of the slots a class or a flow may have."""

from dataclasses import dataclass
from math import floor
from typing import Annotated, Any

from pydantic import Field, PlainSerializer, PlainValidator

from sojourn.config.fields import Count, Positive, Section

MOST_WEIGHTS = 4096


@dataclass(frozen=True)
class Portion:
    """A number of slots, or a percentage of however many there are."""

    amount: float
    percent: bool = False

    def of(self, slots: int) -> int:
        """A percentage is rounded down, but not below one slot."""
        return max(floor(slots * self.amount / 100), 1) if self.percent else int(self.amount)

    def __str__(self) -> str:
        return f"{self.amount:g}%" if self.percent else str(int(self.amount))


def _portion(value: Any) -> Portion:
    if isinstance(value, Portion):
        return value
    text = str(value).strip()
    try:
        if text.endswith("%") and 0 < (percent := float(text[:-1])) <= 100:
            return Portion(percent, percent=True)
        if int(text) >= 1:
            return Portion(int(text))
    except ValueError:
        pass
    raise ValueError(
        f"should be a whole number of slots, or a percentage up to 100%, not {value!r}"
    )


Slots = Annotated[Portion, PlainValidator(_portion), PlainSerializer(str)]


class FlowsConfig(Section):
    identify: bool = True
    """Whether a server with no `flow` set tells tenants apart by credential or address."""
    weights: dict[str, Positive] = Field(default_factory=dict, max_length=MOST_WEIGHTS)
    max_slots: Slots | None = None
    max_queue: Count | None = None
