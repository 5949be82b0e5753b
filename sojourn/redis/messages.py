"""What members and Redis tell each other. All that comes back is checked, and none of it is run."""

import json
from dataclasses import asdict, replace
from typing import Annotated, Any, Literal, NamedTuple, NotRequired, Self, TypedDict

from pydantic import BaseModel, Field, Json

from sojourn.controllers.decision import Decision
from sojourn.engine.stored_plan import CHOSEN, CheckedPlan
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues import DISCIPLINES

__all__ = ["Note", "Reply", "Report", "StoredPlan", "WindowRequest"]

_Count = Annotated[int, Field(ge=0)]
_Finite = Annotated[float, Field(allow_inf_nan=False)]
_Amount = Annotated[_Finite, Field(ge=0)]
_Length = Annotated[int, Field(ge=-256, le=256)]


class Note(BaseModel):
    """What a member tells the others of its demand. A length is the log2 of a job's seconds."""

    asked: _Amount = 0.0
    """The slots that its arrivals would keep busy."""
    sizes: dict[_Length, _Amount] = Field(default_factory=dict)
    """The same, by the length of their routes' jobs."""
    jobs: _Amount = 0.0
    """Arrivals a second."""
    typical: Annotated[_Finite, Field(gt=0)] = 1.0
    in_trouble: bool = False
    long: dict[_Length, _Count] = Field(default_factory=dict)
    """Its long jobs that are running, by length."""
    stuck: dict[int, tuple[_Count, _Amount, _Count]] = Field(default_factory=dict)
    """As `Reserve.stuck`, for its worst routes."""
    ticket: _Count = 0
    """While long jobs wait, its place in the line of members that would start one."""
    reserved: list[_Count] = Field(default_factory=list)
    """Its running jobs in each class that has a reserve."""


class Report(TypedDict):
    """A member's whole position. Times are on Redis's clock."""

    id: str
    session: int
    """Counts its connections, so that a grant to an earlier one is known for what it is."""
    joining: bool
    leaving: bool
    away: NotRequired[float]
    """On rejoining, the seconds since it lost Redis."""
    peers: NotRequired[list[str]]
    """On rejoining, the members that it knew of."""
    since: float
    """When it first joined."""
    deadline: float
    lease: float
    offset: float
    """Redis's clock less its own."""
    slots: int
    share: int
    holding: int
    used: int
    """Of all the slots ever granted to it, how many it has started a job on or has let go."""
    strict: bool
    """Whether a steeper slope always goes first."""
    kind: str
    """Equal among members that can use the same plan."""
    tunes: bool
    served: int
    backlog: float
    searches: NotRequired[bool]
    """Whether it was given no fixed limit."""
    reason: NotRequired[str]
    """From the member that searches for the limit: why `slots` is what it is."""
    note: str
    """A `Note`, which the script passes on unread."""
    salt: str
    """It becomes the pool's, if that has none."""


class Reply(BaseModel):
    now: _Finite
    recheck: _Finite
    """Seconds until time alone may change something, as when a lease runs out."""
    ready: bool
    """False while a member that may be running jobs has yet to report."""
    peers: list[str]
    granted: _Count
    limit: Annotated[int, Field(ge=1)]
    share: _Count
    backlog: _Finite
    served: _Count
    leads: bool
    taken: int = 0
    """The slots in use in the whole pool."""
    finds: bool = False
    """Whether this member is to search for the limit."""
    found: _Count = 0
    reason: Annotated[str, Field(max_length=200)] = ""
    notes: Json[list[Note | None]] = Field(default_factory=list)
    """The other members'. One of version 0.1 has none."""
    salt: str = ""
    """For digests of credentials, so that all members give a tenant one name."""
    plan_id: Annotated[str, Field(alias="edition")]
    """Names the latest StoredPlan."""
    request_id: Annotated[str, Field(alias="census")]
    """Names the controller's latest request for everyone's recent jobs."""


class WindowRequest(NamedTuple):
    """The controller's request for every member's recent jobs."""

    id: str
    since: float
    """Jobs that ended before this time, on Redis's clock, are of no use."""
    format: Literal[1, 2] = 2
    """The latest that the controller reads. See windows.py."""


class StoredPlan(BaseModel):
    """The controller's plan, and the decision behind it if that is new.

    The first release reads only LTFS plans, and skips the fields that it does not know. So a plan
    of any policy is stored as LTFS, with `policy` beside it. That release serves a boost plan with
    equal slopes, which ranks its jobs as those that have no offset.
    """

    kind: str
    policy: Literal["ltfs", "boost"] = "ltfs"
    plan: CheckedPlan
    decision: Decision | None

    def applied_to(self, own: Plan) -> Plan:
        """`own`, with all that the controller chooses. Raises ValueError if it does not fit."""
        if self.plan.policy != "ltfs" or len(self.plan.class_slopes) != len(own.class_slopes):
            raise ValueError("the plan is for another policy or other classes")
        chosen = {name: getattr(self.plan, name) for name in (*CHOSEN, "patience")}
        return replace(own, policy=self.policy, **chosen)

    @staticmethod
    def encode(kind: str, plan: Plan, decision: Decision | None) -> str:
        # A user's rank is code, and no shared policy reads it.
        stored = replace(plan, policy="ltfs", rank=None)
        if "offsets" in DISCIPLINES[plan.policy].reads:
            stored = replace(stored, slopes=(1.0,) * (len(plan.thresholds) + 1))
        fields: dict[str, Any] = {"kind": kind, "policy": plan.policy, "plan": asdict(stored)}
        fields["decision"] = decision and {**asdict(decision), "plan": fields["plan"]}
        return json.dumps(fields)

    @classmethod
    def decode(cls, text: bytes) -> Self:
        """Raises ValueError or RecursionError if it is damaged."""
        return cls.model_validate(json.loads(text))
