"""A pool on a virtual clock: real engines and members, and the real script in a real Redis.

There are no threads, and a round trip takes no time. The script's text is unchanged, but it is
wrapped so that it is told the time, and hands back what it would have published.
"""

import heapq
import itertools
from types import SimpleNamespace

from sojourn import Overloaded
from sojourn.config import load_config
from sojourn.controllers.solver import InlineSolver
from sojourn.redis.member import Member
from sojourn.redis.server import Server
from sojourn.redis.shared_engine import SharedEngine
from sojourn.redis.tuner import Tuner
from sojourn.runtime.job import Job

WRAPPER = """
local real, published = redis, {}
local redis = {error_reply = real.error_reply}
function redis.call(command, first, second, ...)
  if command == 'TIME' then return {ARGV[#ARGV], 0} end
  if command == 'PUBSUB' then return {second, 1} end
  if command == 'PUBLISH' then return table.insert(published, {first, second}) end
  if second == nil then return real.call(command, first) end
  return real.call(command, first, second, ...)
end
return {(function() %s end)() or false, published}
"""


class Work(Job):
    """It runs for `seconds`, or until the test ends it."""

    def wake(self):
        if self.state == "running":
            self.pool.began(self)


class Pool:
    def __init__(self, server, monkeypatch):
        self.now, self.engines, self.started, self.peak = 1000.0, [], [], 0
        self._server, self._events, self._order = server, [], itertools.count()
        self._mail, self._skew = [], 0.0
        clock = SimpleNamespace(monotonic=lambda: self.now + self._skew)
        for module in ("member", "server"):
            monkeypatch.setattr(f"sojourn.redis.{module}.time", clock)
        for threaded in (Member, Tuner):
            monkeypatch.setattr(threaded, "start", lambda _: None)

    def join(self, members=3, **settings):
        """Each has a clock of its own. Returns once the pool is open."""
        config = load_config(redis=self._server.url, **settings)
        for _ in range(members):
            self._skew = skew = 100.0 * len(self.engines)
            engine = SharedEngine(config, InlineSolver(), lambda call, s=skew: call(self.now + s))
            engine.skew, engine.due = skew, self.now
            engine._member.server = Server(self, config.redis, engine._member.id)
            self.engines.append(engine)
            self._report(engine, joining=True)
        self.run(self.now + 0.5)
        return self.engines[-members:]

    def add(self, engine, seconds=None, **facts):
        job = Work(**facts)
        job.pool, job.engine, job.seconds, job.came = self, engine, seconds, self.now
        try:
            if engine.admit(job, self.now + engine.skew):
                self.began(job)
        except Overloaded:
            pass
        return job

    def began(self, job):
        self.started.append(job)
        self.peak = max(self.peak, sum(len(each.scheduler.running) for each in self.engines))
        if job.seconds is not None:
            self.at(self.now + job.seconds, self.end, job)

    def end(self, job, outcome="ok"):
        if job.state != "ended":
            job.went = self.now
            job.engine.finish(job, self.now + job.engine.skew, outcome)

    def at(self, time, call, *arguments):
        heapq.heappush(self._events, (time, next(self._order), call, arguments))

    def run(self, until):
        while True:
            while due := [e for e in self.engines if e._member._report_due or e.due <= self.now]:
                self._report(due[0])
            event = self._events[0][0] if self._events else float("inf")
            if self.now >= until and event > until:
                return
            self.now = max(self.now, min(until, event, *(engine.due for engine in self.engines)))
            if event <= self.now:
                _, _, call, arguments = heapq.heappop(self._events)
                call(*arguments)

    def _report(self, engine, joining=False):
        member, self._skew = engine._member, engine.skew
        member._report_due = False
        reply = member._exchange(member.server, joining)
        engine.due = self.now + member._time_to_next_report(reply)
        for channel, message in self._mail:
            for each in self.engines:
                if channel.decode().endswith((":all", each._member.id)):
                    self._skew = each.skew
                    each._member._on_message(message)

    # What a Server asks of its client.

    def time(self):
        return self.now, 0

    def script_load(self, text):
        return self._server.client.script_load(WRAPPER % text)

    def evalsha(self, *arguments):
        answer, self._mail = self._server.client.evalsha(*arguments, repr(self.now))
        if isinstance(answer, Exception):
            raise answer
        return answer
