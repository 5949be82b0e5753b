"""Wires the scheduler, the estimators and the controller together. It reads no clock."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from math import inf
from typing import ClassVar

from sojourn.config import Config
from sojourn.config.model import suggest
from sojourn.config.plans import first_plan, learns_plan, rules_of, target_of
from sojourn.controllers.deadlines import FEWEST_DEPARTURES
from sojourn.controllers.limit import LimitFinder
from sojourn.controllers.loop import Controller
from sojourn.controllers.solver import Solver
from sojourn.engine.groups import Lately, is_stuck, name_of, offered, trial_of
from sojourn.engine.state import Learned, StateFile
from sojourn.engine.stats import GroupStats, Stats
from sojourn.engine.watch import Watch
from sojourn.errors import ConfigError
from sojourn.estimators import records
from sojourn.estimators.observer import Observer
from sojourn.estimators.patience import Curve, figures_of
from sojourn.estimators.predictor import SizePredictor
from sojourn.estimators.snapshot import Snapshot
from sojourn.runtime.accounts import Account
from sojourn.runtime.classify import Classifier
from sojourn.runtime.job import Job, Outcome
from sojourn.runtime.plan import Plan
from sojourn.runtime.queues import without_preemption
from sojourn.runtime.scheduler import Scheduler
from sojourn.runtime.shares import LOOSE

# A snapshot is taken on the event loop, so it copies no more unfinished jobs than this.
_SNAPSHOT_JOBS = 1024
_SAVE_INTERVAL = 60.0
_UNPAUSED_JOBS = 20
_UNKNOWN = 0.1  # the predicted seconds of a job, if the predictor fails
# With more jobs served than this for each client who gives up, there is no hurry to solve again.
_SERVED_PER_DEPARTURE = 5


class Engine:
    """Every way in drives one of these: `admit` a job, then `finish` it, both with the time."""

    scheduler_type: ClassVar[type[Scheduler]] = Scheduler
    finder_type: ClassVar[type[LimitFinder]] = LimitFinder
    salt = b""
    """What a pool's processes share, to give a tenant one digest."""
    runs_controller: ClassVar[bool] = True
    """False where something else makes the plan, and has it adopted."""

    def __init__(self, config: Config, solver: Solver) -> None:
        plan, tuning = first_plan(config), config.controller
        self.names = ("", *config.classes)
        self.scheduler = self.scheduler_type(config.slots, plan, config.max_queue, self._ended)
        self.predictor = SizePredictor()
        self.observer = Observer(self.names[1:], plan.thresholds, tuning.half_life, tuning.window)
        self.controller = Controller(target_of(config), solver, tuning.interval, tuning.window)
        self.on_idle: Callable[[], None] | None = None
        """Called when the last job ends after `close`."""
        self.warn: Callable[[str], None] = logging.getLogger("sojourn").warning
        self.watch = Watch(self.scheduler)
        self.scheduler.on_review = self._review
        self._quiet_until = self._patience_due = -inf
        self._indexes = {name: index for index, name in enumerate(self.names) if name}
        self.served = 0
        self.blocks_on_shutdown = False
        """Whether `shutdown` has anything to do."""
        self.finder: LimitFinder | None = None
        self._unpaused = 0
        self._departures: list[int] = []  # `served` at each
        self._state = None if config.state is None else StateFile(config.state)
        self._save_at = -inf
        self._apply(config)
        if self._state is not None:
            self.blocks_on_shutdown = True
            if learned := self._state.load():
                self._restore(learned)

    def class_index(self, name: str) -> int:
        try:
            return self._indexes[name]
        except KeyError:
            hint = suggest(str(name), self._indexes)
            raise ValueError(f"{name!r} is not one of the configured classes; {hint}") from None

    def admit(self, job: Job, now: float, timeout: float | None = None) -> bool:
        """Start `job` and return True, queue it and return False, or raise Overloaded.

        A queued job is woken when it starts or is refused. If its `timeout_at` is finite, the
        caller must `scheduler.refuse` it at that time.
        """
        key, cls = job.key, job.cls
        if not cls and key and self._classify is not None:
            cls = job.cls = self._classify(key)
        if cls in self._bypassing:
            job.state = "bypassed"
            return True
        try:
            profile = self.predictor.profile(key or "", job.size, self.names[cls], job.features)
            job.predicted, job.spread = profile.predicted, profile.spread
            if (route := profile.account) is None:
                name = profile.name or self.names[cls]
                route = profile.account = self.scheduler.shares.route(cls, name)
            job.route = route
            job.profile = None if now < profile.skip_until else self.predictor.pick(profile, now)
            self.observer.arrived((now, cls, job.predicted, route.number))
            if self.finder is not None and self.scheduler.waiting:
                self.finder.waits(now)
        except Exception:
            job.predicted, job.profile = getattr(job, "predicted", _UNKNOWN), None
            self._broke(now)
        if timeout is not None or (timeout := self._timeouts[cls]) is not None:
            job.timeout_at = now + timeout - job.head_start
        if job.within is None:
            job.within = self._withins[cls]
        return self.scheduler.admit(job, now)

    def finish(
        self, job: Job, now: float, outcome: Outcome = "ok", work: float | None = None
    ) -> None:
        """End `job`, whether it runs or waits, as "ok", "failed" or "cancelled".

        `work` is the part of its time on a slot to learn from, if some was spent on a slow client.
        """
        if job.state == "running" and (job.profile is not None or self.finder is not None):
            seconds = job.attained + now - job.resumed if work is None else work
            try:
                if job.profile is not None:
                    self.scheduler.shares.learn(job, seconds, complete=outcome == "ok")
                    self.predictor.learn(job.profile, seconds, complete=outcome == "ok")
                if self.finder is not None and not self.scheduler.dry_run:
                    self.finder.ended(job, seconds, now, ok=outcome == "ok")
            except Exception:
                self._broke(now)
        self.scheduler.finish(job, now, outcome)

    def client_left(self, job: Job, now: float) -> None:
        """Note that no one wants the result of a job that runs on. It must still be finished.

        A job that is finished as it waits, or as "cancelled", needs no such call.
        """
        job.left = min(job.left, now)

    def resize(self, slots: int, now: float) -> None:
        """Running jobs are never interrupted: a lower limit takes hold as they end."""
        if self.finder is not None and self.config.max_slots is not None:
            self.finder.resize(slots, max(slots, self.config.max_slots), now)
        else:
            self.scheduler.slots = slots
        self.scheduler.grant(now)

    @property
    def dry_run(self) -> bool:
        return self.scheduler.dry_run

    def set_dry_run(self, on: bool, now: float) -> None:
        """Switching it on starts every waiting job. After it, the limit takes hold as jobs end."""
        self.scheduler.dry_run = on
        self.scheduler.grant(now)

    @property
    def uses_flows(self) -> bool:
        """Whether a job's flow can change when it is served."""
        shares = self.scheduler.shares
        return shares.fairness.rules.isolate or shares.metered or shares.fairness.rules.caps_flows

    def adopt(self, plan: Plan, now: float) -> None:
        if plan.thresholds != self.scheduler.plan.thresholds:
            self.observer.relabel(plan.thresholds, now)
        self.scheduler.shares.replan(plan)

    def reconfigure(self, config: Config, now: float) -> None:
        """Take new settings and keep what is learned, or raise ConfigError and change nothing."""
        if ("", *config.classes) != self.names:
            raise ConfigError("classes: adding, removing or reordering classes needs a restart")
        plan, target = first_plan(config), target_of(config)
        outdated = (first_plan(self.config), self.config.policy, self.controller.target.waits)
        if (plan, config.policy, target.waits) != outdated:
            self.adopt(plan, now)
        self.controller.retarget(target)
        self.controller.interval = config.controller.interval
        self.controller.window = self.observer.window = config.controller.window
        self.scheduler.max_queue = config.max_queue
        searching = self.finder is not None and config.max_slots == self.config.max_slots
        self._apply(config)
        self.resize(self.scheduler.slots if searching else config.slots, now)

    def close(self) -> None:
        """Refuse new jobs. Those already admitted go on."""
        self.scheduler.closed = True
        self._tuning = False
        self.controller.close()

    def shutdown(self) -> None:
        """Tidy up once closed and drained. It may block, so call it off the event loop."""
        self.save()

    def save(self) -> None:
        """Write the state file, if there is one. It blocks, and any thread may call it."""
        if self._state is not None and self.served:
            self._state.save(self._learned())

    def stats(self, now: float) -> Stats:
        """Safe to call from any thread."""
        scheduler, plan = self.scheduler, self.scheduler.plan
        classes = self.observer.estimates(now)
        slopes = dict(zip(self.names[1:], plan.class_slopes[1:], strict=True))
        slopes.update((f"size-{index}", slope) for index, slope in enumerate(plan.slopes))
        curves = self.observer.patience(now).items()
        medians = {self.names[cls]: Curve.of(counts).age_at(0.5) for cls, counts in curves}
        shares, running = scheduler.shares, list(scheduler.running)
        arrivals, ended, since = self.observer.latest(now)
        fairness = shares.fairness
        longest = max(self.config.controller.half_life, shares.demand.horizon)
        lately = Lately.of(ended, since, now, shares.demand.typical)
        waiting = dict.fromkeys(
            list(islice(shares.jobs, LOOSE)) + list(islice(reversed(shares.jobs), LOOSE))
        )
        name = partial(name_of, named=self.config.flows.weights)

        def groups(column: str, accounts: dict[float, Account]) -> list[GroupStats]:
            held_back = partial(fairness.held_back, dry_run=self.dry_run)
            return lately.groups(column, accounts, name, held_back, running, waiting)

        return Stats(
            policy=self.config.policy,
            slots=scheduler.slots,
            running=len(running),
            waiting=scheduler.waiting,
            load=offered(arrivals, running, now, longest) / scheduler.slots,
            plan=plan,
            slopes=slopes,
            classes=classes,
            totals=self.observer.totals(now),
            decisions=tuple(self.controller.decisions),
            actions=dict(self.controller.actions),
            target_waits=self.config.target.waits,
            target_sd=self.config.target.max_sd,
            within=self.config.target.within,
            patience={name: age for name, age in medians.items() if age is not None},
            overdue=sum(room.overdue for room in shares.rooms()),
            dry_run=self.dry_run,
            trial=trial_of(ended, running, scheduler.slots, now) if self.dry_run else None,
            recent=lately.recent(),
            routes=groups("route", fairness.routes.by_number),
            flows=groups("tenant", fairness.tenants.by_number),
            stuck=sum(is_stuck(job, now) for job in running),
            closed=scheduler.closed,
            limit_reason=None if self.finder is None else self.finder.reason,
        )

    def _apply(self, config: Config) -> None:
        self.config = config
        self.scheduler.dry_run = config.dry_run
        classes = list(config.classes.values())
        patterns = [(), *(cls.match for cls in classes)]
        self._classify = Classifier(patterns) if any(patterns) else None
        self._bypassing = {index for index, cls in enumerate(classes, 1) if cls.bypass}
        usual = config.timeout
        self._timeouts = [usual, *(usual if c.timeout is None else c.timeout for c in classes)]
        self._withins = [config.target.within, *(c.within or config.target.within for c in classes)]
        self.scheduler.shares.configure(rules_of(config), self.scheduler.running)
        self.scheduler.quantum = config.quantum
        self.scheduler.shares.set_late_factor(self.controller.target.late_factor)
        if config.max_slots is None:
            self.finder = None
        elif self.finder is None:
            self.finder = self.finder_type(self.scheduler, config.max_slots)
        self.learns_plan = learns_plan(config)
        self._tuning = self.runs_controller and self.learns_plan and not self.scheduler.closed
        self._notice = without_preemption(config.policy)

    def _broke(self, now: float) -> None:
        """Learning or reporting raised an exception, which must not fail a request."""
        if now >= self._quiet_until:
            self._quiet_until = now + _SAVE_INTERVAL
            logging.getLogger("sojourn").exception("sojourn failed to learn or report; jobs go on")

    def _review(self, now: float, latest: Job) -> None:
        try:
            scheduler = self.scheduler
            scheduler.review(now)
            if now >= self.watch.due:
                self.watch.look(now, latest)
            if scheduler.waiting and now >= self._patience_due and scheduler.plan.patience:
                self._patience_due = now + max(scheduler.shares.demand.horizon / 4, 0.5)
                routes = scheduler.shares.fairness.routes.by_number
                for number, counts in self.observer.patience(now, by_route=True).items():
                    if number in routes:
                        routes[number].patience = figures_of(counts)
        except Exception:
            self._broke(now)

    def _ended(self, job: Job, now: float) -> None:
        try:
            self.observer.ended(job, now)
            if job.started <= now:  # not NaN: it held a slot
                self.served += 1
                if self._tuning and now >= self.controller.due:
                    current = self.scheduler.plan
                    plan = self.controller.poll(now, self.served, current, self.snapshot)
                    if plan is not current and plan != current:
                        self.adopt(plan, now)
                if self._notice is not None:
                    self._check_preemption(job)
                if self._state is not None and now >= self._save_at:
                    if self._save_at > -inf:
                        self._state.save_in_background(self._learned())
                    self._save_at = now + _SAVE_INTERVAL
            elif job.outcome == "abandoned" and not self.scheduler.plan.patience:
                self._watch_for_overload()
        except Exception:
            self._broke(now)
        if self.on_idle is not None and self.scheduler.idle:
            self.on_idle()

    def _watch_for_overload(self) -> None:
        """After a calm, the controller looks seldom. Wake it when many clients give up waiting."""
        departures = self._departures
        departures.append(self.served)
        if len(departures) == FEWEST_DEPARTURES:
            if self.served - departures[0] <= _SERVED_PER_DEPARTURE * FEWEST_DEPARTURES:
                self.controller.hurry()
            departures.clear()

    def _check_preemption(self, job: Job) -> None:
        """Only the jobs themselves show whether they will ever offer their slots."""
        if job.pauses or (job.flow is not None and self.scheduler.shares.metered):
            self._notice = None
        elif job.attained >= self.scheduler.quantum:
            self._unpaused += 1
            if self._unpaused >= _UNPAUSED_JOBS:
                self.warn(str(self._notice))
                self._notice = None

    def _learned(self) -> Learned:
        scheduler = self.scheduler
        plan = scheduler.plan if self.learns_plan else replace(scheduler.plan, policy="fcfs")
        return Learned(self.predictor.knowledge(), plan, self.names[1:], scheduler.slots)

    def _restore(self, learned: Learned) -> None:
        """Take what still fits the settings, which may have changed since."""
        self.predictor.restore(learned.knowledge)
        plan, first = learned.plan, self.scheduler.plan
        if not self.controller.target.waits or learned.classes != self.names[1:]:
            plan = replace(plan, class_slopes=first.class_slopes)
        same_kind = plan.policy == first.policy or self.config.policy == "auto"
        if plan.offsets and self.config.policy == "auto":  # offsets ignore the named classes
            same_kind = len(set(first.class_slopes)) == 1 and not self.controller.target.waits
        if self.learns_plan and same_kind and plan.policy != "fcfs":
            self.adopt(plan, -inf)
        if self.config.max_slots is not None:
            self.resize(min(learned.slots, self.config.max_slots), -inf)

    def snapshot(self, now: float) -> Snapshot:
        scheduler = self.scheduler
        jobs = islice(chain(scheduler.running, scheduler.waiting_jobs()), _SNAPSHOT_JOBS)
        return Snapshot(
            now=now,
            slots=scheduler.slots,
            plan=scheduler.plan,
            finished=self.observer.recent(now),
            unfinished=records.to_records([records.unfinished(job, now) for job in jobs]),
            load=sum(c.rate * c.service[0] for c in self.observer.estimates(now)) / scheduler.slots,
            unserved=self.observer.unserved(now),
            patience=self.observer.patience(now),
            route_patience=self.observer.patience(now, by_route=True),
        )
