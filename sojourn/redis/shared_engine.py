"""The engine of a process that shares its slots."""

import os
from collections.abc import Callable
from dataclasses import replace

from sojourn.config import Config
from sojourn.config.plans import first_plan
from sojourn.config.redis import SHAREABLE
from sojourn.controllers.solver import Solver
from sojourn.engine import Engine
from sojourn.errors import ConfigError
from sojourn.estimators.snapshot import Snapshot
from sojourn.redis.kind import kind_of
from sojourn.redis.limit import SharedFinder
from sojourn.redis.member import Member
from sojourn.redis.messages import StoredPlan
from sojourn.redis.scheduler import SharedScheduler
from sojourn.redis.stats import SharedStats
from sojourn.redis.tuner import Tuner
from sojourn.runtime.job import Job
from sojourn.system import forks

__all__ = ["SharedEngine"]


class SharedEngine(Engine, forks.Watcher):
    """Joins the pool at once, so that it has a share even if Redis goes before its first job.

    Its clock must be `time.monotonic`, which the threads read too. It raises ConfigError for a URL
    that the client cannot use, and never for a Redis that is away.
    """

    scheduler_type = SharedScheduler
    finder_type = SharedFinder
    scheduler: SharedScheduler
    runs_controller = False  # the tuner does it, for the whole pool

    def __init__(
        self, config: Config, solver: Solver, post: Callable[[Callable[[float], None]], None]
    ) -> None:
        super().__init__(config, solver)
        self._solver, self._post = solver, post
        # A state file may have a plan that preempts, from a run without Redis.
        if self.scheduler.plan.policy not in SHAREABLE:
            self.adopt(first_plan(config), 0.0)
        self.kind = kind_of(config)
        self.blocks_on_shutdown = True
        self._prepare()
        forks.watch(self)
        if not forks.uwsgi_master():
            self._join()

    def __repr__(self) -> str:
        return f"<SharedEngine: {self._member!r}>"

    @property
    def tunes(self) -> bool:
        return self.learns_plan and not self.scheduler.closed

    def admit(self, job: Job, now: float, timeout: float | None = None) -> bool:
        if self._pid != os.getpid():  # some servers fork without telling Python
            self._start_afresh()
        if not self._joined and not self.scheduler.closed:
            self._join()
        return super().admit(job, now, timeout)

    def resize(self, slots: int, now: float) -> None:
        """The pool's limit is the least that any member asks for."""
        with self.scheduler.lock:
            super().resize(slots, now)
        self._member.changed()

    def set_dry_run(self, on: bool, now: float) -> None:
        super().set_dry_run(on, now)
        self._member.changed()

    def reconfigure(self, config: Config, now: float) -> None:
        """Raises ConfigError, and changes nothing, for settings that need a restart."""
        if config.redis != self.config.redis:
            raise ConfigError("redis: changing it needs a restart")
        with self.scheduler.lock:
            super().reconfigure(config, now)
            self.kind = kind_of(config)
        self._member.on_plan_change()

    def close(self) -> None:
        super().close()
        self._member.changed()

    def shutdown(self) -> None:
        self._leave()
        super().shutdown()

    def stats(self, now: float) -> SharedStats:
        own, reply, account = super().stats(now), self._member.reply, self.scheduler.account
        slots = own.slots if reply is None else min(reply.limit, own.slots)
        pooled = 0.0 if reply is None else slots / len(reply.peers)
        part = account.share if account.alone else pooled
        own = replace(own, slots=slots, load=own.load * own.slots / (part or slots))
        return SharedStats(**vars(own), part=part, alone=account.alone)

    # For the member's and the tuner's threads.

    def post_grant(self) -> None:
        self._post(self.scheduler.grant)

    def snapshot(self, now: float) -> Snapshot:
        with self.scheduler.lock:
            return super().snapshot(now)

    def follow(self, stored: StoredPlan, now: float) -> None:
        """Raises ValueError if the plan does not fit."""
        with self.scheduler.lock:
            if stored.kind != self.kind:
                return
            plan = stored.applied_to(self.scheduler.plan)
            if plan != self.scheduler.plan:
                self.adopt(plan, now)
                self._member.changed()
        if stored.decision is not None:
            self.controller.decisions.append(replace(stored.decision, plan=plan))

    def _prepare(self) -> None:
        assert self.config.redis is not None
        self._pid, self._joined = os.getpid(), False
        self._member = Member(self.config.redis, self)
        self._tuner = Tuner(self._member, self, self._solver)

    def _join(self) -> None:
        self._joined = True
        self._member.start()
        self._tuner.start()

    def _leave(self) -> None:
        if self._pid == os.getpid():
            self._tuner.stop()
            self._member.stop()

    before_exit = _leave

    def before_fork(self) -> None:
        """A process that forks before it has had a job is a server's master, and needs no share."""
        if self._joined and not self.scheduler.admitted:
            self._leave()
            self._prepare()

    def after_fork(self) -> None:
        if self._joined:
            self._start_afresh()

    def _start_afresh(self) -> None:
        """A forked child has no threads. It joins under a name of its own, at its first job."""
        self.scheduler.disown()
        self.predictor.restore(self.predictor.knowledge())  # its profiles name the old accounts
        self.served = 0
        self._prepare()
