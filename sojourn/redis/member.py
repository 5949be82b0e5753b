"""Keeps one process in the pool: a thread that reports, and one that listens for grants."""

import contextlib
import logging
import queue
import secrets
import threading
import time
from collections.abc import Callable
from typing import Any, Protocol

from sojourn.config.redis import RedisConfig
from sojourn.controllers.limit import LimitFinder
from sojourn.redis.account import Account
from sojourn.redis.bids import Bids, bids_of
from sojourn.redis.limit import SharedFinder
from sojourn.redis.messages import Reply, Report
from sojourn.redis.scheduler import SharedScheduler
from sojourn.redis.server import Locator, Server

__all__ = ["Member"]

log = logging.getLogger("sojourn")

# Well under the time for which sync.lua keeps a new pool shut.
_RETRY = 0.1


class Owner(Protocol):
    """What a member needs of the engine."""

    scheduler: SharedScheduler
    kind: str
    served: int
    salt: bytes

    @property
    def tunes(self) -> bool: ...
    @property
    def finder(self) -> LimitFinder | None: ...
    def post_grant(self) -> None: ...


class Member:
    """Changes that come while a report is on its way all go in the next, so load makes batches."""

    def __init__(self, config: RedisConfig, owner: Owner) -> None:
        self.id = secrets.token_hex(8)
        self.timeout = config.lease / 3
        """The longest wait for Redis, and the longest gap between renewals."""
        self.server: Server | None = None
        self.reply: Reply | None = None
        """The latest, which outlasts the loss of Redis."""
        self.on_plan_change: Callable[[], None] = lambda: None
        """Called when there is a new plan or controller, or a request for recent jobs."""
        self._config, self._owner, self._scheduler = config, owner, owner.scheduler
        self._locator = Locator(config, self.timeout)
        self._account = Account(config.lease, config.share)
        self._scheduler.attach(self._account, self.changed, self.timeout)
        self._wakeups: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._report_due = False
        self._bids = Bids()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="sojourn-redis", daemon=True)
        self._joined_at: float | None = None
        self._lost_at: float | None = None
        self._last_error: type[Exception] | None = None

    def __repr__(self) -> str:
        config, account = self._config, self._account
        state = f"alone, with a share of {account.share}" if account.alone else "in touch"
        return f"<Member of {config.name!r} at {config.address}, {state}>"

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Leave the pool. It blocks, for no longer than a lease."""
        self._stopping.set()
        self.changed()
        if self._thread.is_alive():
            self._thread.join(self._config.lease)

    def changed(self) -> None:
        """Have a report sent soon. Any thread may call it."""
        if not self._report_due:
            self._report_due = True
            self._wakeups.put(None)

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._stay_in_pool()
            except Exception as error:  # whatever the cause, jobs must go on being served
                self._lose(error)
                self._stopping.wait(_RETRY)

    def _stay_in_pool(self) -> None:
        with contextlib.ExitStack() as stack:
            server = self._locator.connect(self.id)
            stack.callback(server.close)
            listener = _Listener(server.subscribe(self.timeout), self.timeout, self._on_message)
            stack.callback(listener.stop)
            reply = self._exchange(server, joining=True)
            self.server, self._lost_at = server, None
            self.on_plan_change()
            while not self._stopping.is_set():
                if self._last_error is not None and not self._account.alone:
                    self._last_error = None
                    log.warning("back in touch with Redis at %s", self._config.address)
                with contextlib.suppress(queue.Empty):
                    self._wakeups.get(timeout=self._time_to_next_report(reply))
                self._report_due = False
                if listener.error is not None:
                    raise listener.error
                reply = self._exchange(server, joining=False)
            # Work that the process leaves unfinished may still be running at an upstream.
            if not self._scheduler.running:
                server.sync({**self._report(server, joining=False)[0], "leaving": True}, b"")

    def _time_to_next_report(self, reply: Reply) -> float:
        now, account = time.monotonic(), self._account
        change = account.next_change(now) if account.alone else self._bids.expire
        return max(min(reply.recheck, change - now, self.timeout), 0.001)

    def _exchange(self, server: Server, joining: bool) -> Reply:
        scheduler, account = self._scheduler, self._account
        sent = time.monotonic()
        with scheduler.lock:
            report, bids = self._report(server, joining)
            covered, was_alone = scheduler.admitted, account.alone
        reply = server.sync(report, bids)
        if reply is None:
            raise ValueError("the script gave no reply")
        with scheduler.lock:
            account.settle(reply, sent, time.monotonic())
            scheduler.drain_time = reply.backlog / reply.limit
            if isinstance(finder := self._owner.finder, SharedFinder):
                finder.hear(reply, time.monotonic())
                if scheduler.slots != report["slots"]:
                    self.changed()
            if scheduler.peers.hear(reply.notes, reply.limit) and scheduler.waiting:
                self.changed()
            if reply.ready and not was_alone:
                scheduler.answered = covered
            if account.alone != was_alone or account.share < report["share"]:
                self.changed()
        self._wake_jobs()
        last, self.reply = self.reply, reply
        self._owner.salt = reply.salt.encode()
        if last is None or _plan_state(last) != _plan_state(reply):
            self.on_plan_change()
        return reply

    def _report(self, server: Server, joining: bool) -> tuple[Report, bytes]:
        scheduler, account, now = self._scheduler, self._account, time.monotonic()
        self._joined_at = self._joined_at or now
        note = scheduler.peers.note(
            now, dry_run=scheduler.dry_run, holds_slots=bool(scheduler.running)
        )
        self._bids = bids_of(scheduler.shares, scheduler.peers, scheduler.slots, now)
        running = 0 if scheduler.dry_run else len(scheduler.running)
        holding = account.declare(running, self._bids.jobs)
        report: Report = {
            "id": self.id,
            "session": account.session,
            "joining": joining,
            "leaving": False,
            "since": self._joined_at + server.offset,
            "deadline": now + server.offset + self.timeout,
            "lease": self._config.lease,
            "offset": server.offset,
            "slots": scheduler.slots,
            "share": account.share,
            "holding": holding,
            "used": account.used,
            "strict": scheduler.room.strict,
            "kind": self._owner.kind,
            "tunes": self._owner.tunes,
            "served": self._owner.served,
            "backlog": scheduler.shares.backlog,
            "note": note.model_dump_json(exclude_defaults=True),
            "salt": self.reply.salt if self.reply else secrets.token_hex(16),
        }
        if isinstance(finder := self._owner.finder, SharedFinder):
            report["searches"] = True
            if finder.leads:
                report["reason"] = finder.reason
        if joining and self.reply is not None and self._lost_at is not None:
            report["away"], report["peers"] = now - self._lost_at, self.reply.peers
        return report, b"" if account.alone else self._bids.packed

    def _on_message(self, message: bytes) -> None:
        if not message:
            self.changed()
            return
        session, granted = map(int, message.split())
        with self._scheduler.lock:
            self._account.receive(session, granted)
        self._wake_jobs()

    def _wake_jobs(self) -> None:
        scheduler, account = self._scheduler, self._account
        with scheduler.lock:
            spare = account.spare(len(scheduler.running), time.monotonic())
            if spare > scheduler.waiting and not account.alone:
                self.changed()  # the jobs that these were for have gone
            due = (spare > 0 and scheduler.waiting) or scheduler.provisional
        if due:
            self._owner.post_grant()

    def _lose(self, error: Exception) -> None:
        now = time.monotonic()
        self.server, self._lost_at = None, self._lost_at or now
        with self._scheduler.lock:
            self._account.lose(now)
            self._scheduler.peers.hear([], 0)
        self._wake_jobs()
        if type(error) is not self._last_error and not self._stopping.is_set():
            self._last_error = type(error)
            log.warning(
                "cannot use Redis at %s, so this process goes on with a share of %d slots: %s",
                self._config.address,
                self._account.share,
                self._config.redact(str(error))[:300],
            )


def _plan_state(reply: Reply) -> tuple[bool, str, str]:
    return reply.leads, reply.plan_id, reply.request_id


class _Listener:
    """Passes on what Redis publishes. If the subscription fails, it passes on an empty message."""

    def __init__(
        self, subscription: Any, timeout: float, on_message: Callable[[bytes], None]
    ) -> None:
        self.error: Exception | None = None
        self._subscription, self._timeout, self._on_message = subscription, timeout, on_message
        self._stopped = False
        self._thread = threading.Thread(target=self._run, name="sojourn-redis-wake", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped = True
        # The thread wakes when its socket is shut.
        with contextlib.suppress(Exception):
            self._subscription.connection.disconnect()
        self._thread.join(self._timeout)

    def _run(self) -> None:
        try:
            while not self._stopped:
                message = self._subscription.get_message(timeout=self._timeout)
                if message is None and not self._stopped:
                    # A connection that is only read from can die without a sign.
                    self._subscription.ping()
                    message = self._subscription.get_message(timeout=self._timeout)
                    if message is None:
                        raise TimeoutError("no answer to PING")
                if message is not None and message["type"] == "message":
                    self._on_message(message["data"])
        except Exception as error:
            self.error = error
            self._on_message(b"")
        finally:
            self._subscription.close()
