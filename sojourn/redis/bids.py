"""What a member bids for free slots.

On an ordinary day, each room whose jobs may start bids as room.py says. While the pool is in
trouble, each bids by how little its tenant or route has lately had of the slots, so the heavy yield
to the light in whichever process they wait. A class that has less than its reserve goes first.
"""

from collections.abc import Iterator
from itertools import islice
from math import exp, inf
from struct import pack
from typing import NamedTuple, cast

from sojourn.redis.peers import Peers
from sojourn.redis.room import FIRST, PAST, BiddingRoom, Line
from sojourn.runtime.accounts import Account, Kind
from sojourn.runtime.apart import Node
from sojourn.runtime.deadlines import LATE_SHARE
from sojourn.runtime.fairness import Fairness
from sojourn.runtime.shares import Shares

__all__ = ["Bids", "bids_of"]

_ROOMS = 16  # bounds a report, however many wait apart
_BY_USE = 2.0**-125
_LITTLE = 1e-3  # of a slot
_Apart = tuple[Account, ...]


class Bids(NamedTuple):
    packed: bytes = b""
    """For each line, as doubles: its slope, its length, how many origins follow, and those."""
    jobs: int = 0
    expire: float = inf
    """When time alone will make them wrong."""


def bids_of(shares: Shares, peers: Peers, slots: int, now: float) -> Bids:
    fairness, lines, expire = shares.fairness, [], inf
    owed = {
        account: reserve - account.running - peers.reserved[place]
        for place, (account, reserve) in enumerate(fairness.reserved.items())
    }
    for node, apart in islice(_open_rooms(shares.root, (), now), _ROOMS):
        room = cast(BiddingRoom, node.room)
        if apart and (first := min(owed.get(apart[0], 0), room.depth)) > 0:
            lines.append(Line(FIRST, first, [now - PAST]))
        elif peers.in_trouble and fairness.rules.isolate:
            lines.append(Line(_BY_USE / _use(fairness, room, apart, now), room.depth, [now - PAST]))
        else:
            lines += room.lines(slots, now)
            expire = min(expire, room.lines_expire)
    if any(each.jobs for each in fairness.reserve.lengths.values()):
        expire = min(expire, now + fairness.reserve.long_from / 4)  # another's long job may end
    numbers = [n for line in lines for n in (*line[:2], len(line.origins), *line.origins)]
    return Bids(pack(f"<{len(numbers)}d", *numbers), sum(line.waiting for line in lines), expire)


def _open_rooms(node: Node, apart: _Apart, now: float) -> Iterator[tuple[Node, _Apart]]:
    """Those whose jobs may start, about the best first, and the accounts that set each apart."""
    if node.room.depth:
        yield node, apart
    for branches in node.branches:
        while (best := branches.first(node.judge, now)) and not any(_open_rooms(best, (), now)):
            best.entry = None  # all below it are blocked
        for entry in branches.heap[: 2 * _ROOMS]:
            below = entry[2]
            if below.entry is entry and not node.judge.is_blocked(below.account):
                yield from _open_rooms(below, (*apart, below.account), now)


def _use(fairness: Fairness, room: BiddingRoom, apart: _Apart, now: float) -> float:
    """What the tree ranks by, but in slots, which mean the same in every member."""
    ranks = [fairness.rank(each) for each in apart if each.kind is not Kind.CLASS]
    if not ranks:
        oldest = next(iter(room))
        ranks = [min(fairness.rank(each) for each in (oldest.route, oldest.tenant) if each)]
    use = exp(max(ranks) - fairness.demand.tick) / fairness.demand.horizon + _LITTLE
    return use if room.has_timely(now) else use / LATE_SHARE
