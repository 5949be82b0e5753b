"""Closed forms for Poisson arrivals and one server, as pure functions."""

from sojourn.theory.ltfs import ltfs_wait_moments
from sojourn.theory.many_sources import many_sources_decay_rate
from sojourn.theory.moments import sojourn_moments
from sojourn.theory.orders import (
    delta_for_least_cost,
    delta_for_least_third_moment,
    parameter_for_variance,
)
from sojourn.theory.partitions import best_partition
from sojourn.theory.priority import preemptive_priority_sojourn_moments, priority_wait_moments
from sojourn.theory.sharing import level_stretches
from sojourn.theory.sizes import Sizes
from sojourn.theory.tails import class_decay_rates, critical_size, decay_rate, tail_index
from sojourn.theory.targets import ltfs_slopes_for_waits, nearest_reachable_waits

__all__ = [
    "Sizes",
    "best_partition",
    "class_decay_rates",
    "critical_size",
    "decay_rate",
    "delta_for_least_cost",
    "delta_for_least_third_moment",
    "level_stretches",
    "ltfs_slopes_for_waits",
    "ltfs_wait_moments",
    "many_sources_decay_rate",
    "nearest_reachable_waits",
    "parameter_for_variance",
    "preemptive_priority_sojourn_moments",
    "priority_wait_moments",
    "sojourn_moments",
    "tail_index",
]
