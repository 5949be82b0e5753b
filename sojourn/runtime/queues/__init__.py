"""The disciplines, by the names that users choose them by."""

from sojourn.runtime.queues.base import Queue
from sojourn.runtime.queues.fcfs import Fcfs
from sojourn.runtime.queues.ltfs import Ltfs, PreemptiveLtfs
from sojourn.runtime.queues.priority import PreemptivePriority, Priority
from sojourn.runtime.queues.sjf import Sjf

DISCIPLINES: dict[str, type[Queue]] = {
    "fcfs": Fcfs,
    "priority": Priority,
    "sjf": Sjf,
    "ltfs": Ltfs,
    "preemptive-priority": PreemptivePriority,
    "preemptive-ltfs": PreemptiveLtfs,
}
