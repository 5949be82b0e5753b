from sojourn.runtime.queues.lanes import Group, LaneQueue


class Boost(LaneQueue):
    """Serve the job whose time waited + offset is largest. A tie goes to the earlier arrival.

    It is as if each job had arrived earlier by its offset, so a long job is overtaken only by
    those that come within a fixed time of it. Yu and Scully, "Strongly Tail-Optimal Scheduling in
    the Light-Tailed M/G/1".
    """

    reads = ("offsets",)
    rule = "The request whose time waited + offset is largest goes next."
    shareable = learned = True

    def _group_key(self, cls: int, predicted: float, tier: float | None) -> float:
        return self.plan.offset(predicted)

    def _choose(self, now: float) -> Group:
        groups = iter(self._groups.values())
        best = next(groups)
        earliest = best.head.arrival - best.key
        for group in groups:
            boosted = group.head.arrival - group.key
            if boosted < earliest or (boosted == earliest and group.head.seq < best.head.seq):
                best, earliest = group, boosted
        return best
