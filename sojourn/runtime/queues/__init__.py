"""The disciplines, by the names that users choose them by."""

from sojourn.runtime.queues import (
    boost,
    chance,
    fcfs,
    las,
    lcfs,
    lrpt,
    ltfs,
    priority,
    sharing,
    sjf,
    smart,
)
from sojourn.runtime.queues.base import Queue

DISCIPLINES: dict[str, type[Queue]] = {
    "fcfs": fcfs.Fcfs,
    "priority": priority.Priority,
    "sjf": sjf.Sjf,
    "ltfs": ltfs.Ltfs,
    "boost": boost.Boost,
    "preemptive-priority": priority.PreemptivePriority,
    "preemptive-ltfs": ltfs.PreemptiveLtfs,
    "srpt": smart.Srpt,
    "psjf": smart.Psjf,
    "rs": smart.Rs,
    "smart-2d": smart.TwoDimensional,
    "smart": smart.Smart,
    "las": las.Las,
    "ps": sharing.Ps,
    "dps": sharing.Dps,
    "ml-prio": sharing.MlPrio,
    "ml-dps": sharing.MlDps,
    "lcfs": lcfs.Lcfs,
    "preemptive-lcfs": lcfs.PreemptiveLcfs,
    "lrpt": lrpt.Lrpt,
    "random": chance.RandomOrder,
    "random-insertion": chance.RandomInsertion,
    "impolite": chance.Impolite,
    "delta": chance.Delta,
    "rap": chance.Rap,
    "two-level": chance.TwoLevel,
}


def discipline_of(policy: str) -> type[Queue]:
    """The one that serves under `policy`. Under "auto", the one that it starts on."""
    return DISCIPLINES.get(policy, ltfs.Ltfs)


def without_preemption(policy: str) -> str | None:
    """What to tell a user who chose `policy` for jobs that are never paused, if anything."""
    if not discipline_of(policy).preemptive:
        return None
    return (
        f"{policy} is preemptive, but these jobs cannot be paused, "
        f"so the order is {DISCIPLINES[policy].unpreempted}"
    )
