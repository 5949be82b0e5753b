"""Closed forms for Poisson arrivals and one server, as pure functions."""

from sojourn.theory.ltfs import ltfs_mean_waits, ltfs_wait_moments
from sojourn.theory.targets import ltfs_slopes_for_waits, nearest_reachable_waits

__all__ = [
    "ltfs_mean_waits",
    "ltfs_slopes_for_waits",
    "ltfs_wait_moments",
    "nearest_reachable_waits",
]
