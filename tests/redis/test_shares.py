"""Bad days in a pool of three, on a virtual clock, with the real script."""

import random

import pytest

from tests.redis.members import Gauge, heard, holding, settled

SLOTS, WORK, LIMIT, CALM, END = 12, 0.5, 10.0, 20, 60


def arrivals(rng, busy, start):
    while (start := start + rng.expovariate(busy / WORK)) < END:
        yield start, WORK * rng.lognormvariate(-0.125, 0.5)


def play(pool, trouble, usual_to, trouble_to, **settings):
    """Usual tenants ask for half of the slots. Returns their share in time, and the rest's jobs."""
    members, rng, began = pool.join(slots=SLOTS, **settings), random.Random(1), pool.now
    usual, heavy = [], []

    def add(jobs, member, seconds, key, flow):
        jobs.append(pool.add(members[member], seconds, key=key, flow=flow))

    for at, seconds in arrivals(rng, SLOTS / 2, 0):
        facts = rng.choice(["GET /a", "GET /b"]), rng.choice("uvwxyz")
        pool.at(began + at, add, usual, rng.choice(usual_to), seconds, *facts)
    for at, *facts in trouble(rng):
        pool.at(began + at, add, heavy, rng.choice(trouble_to), *facts)
    pool.run(began + END + LIMIT)
    assert pool.peak == SLOTS
    during = [job for job in usual if job.came > began + CALM]
    in_time = [job.state == "ended" and job.went - job.came <= LIMIT for job in during]
    return sum(in_time) / len(during), [job for job in heavy if job.came > began + CALM]


def flood(rng):
    return [(at, seconds, "GET /a", "flood") for at, seconds in arrivals(rng, 1.5 * SLOTS, CALM)]


def slow_route(rng):
    jobs = arrivals(rng, SLOTS / 50, 0)
    return [(at, 100 if at > CALM else work, "GET /c", rng.choice("uvwxyz")) for at, work in jobs]


reaches = pytest.mark.parametrize(
    ("usual_to", "trouble_to"),
    [([0, 1, 2], [0, 1, 2]), ([0, 1, 2], [0]), ([1, 2], [0])],
    ids=["all", "one", "one that has nothing else"],
)


@reaches
def test_a_flood_gets_what_other_tenants_leave(pool, usual_to, trouble_to):
    in_time, heavy = play(pool, flood, usual_to, trouble_to)
    assert in_time > 0.98
    assert sum(job.seconds for job in heavy if job.state == "ended") > SLOTS / 2 * (END - CALM)


@reaches
def test_a_slow_route_keeps_some_slots_and_leaves_others_theirs(pool, usual_to, trouble_to):
    in_time, slow = play(pool, slow_route, usual_to, trouble_to)
    assert in_time > 0.95
    assert sum(job.state == "running" for job in slow) >= SLOTS / 4


def test_long_jobs_are_counted_in_the_whole_pool_and_every_member_starts_some(pool):
    def long_jobs(rng):
        return [(10 + step / 2, 30.0, "GET /export", None) for step in range(100)]

    play(pool, long_jobs, [0, 1, 2], [0, 1, 2])
    long = [job for job in pool.started if job.seconds == 30 and job.state == "running"]
    assert SLOTS / 4 <= len(long) <= SLOTS / 2
    assert {job.engine for job in long} == set(pool.engines)


def test_a_tenant_at_its_cap_in_one_process_leaves_the_free_slots_to_others(pool):
    first, second, _ = pool.join(slots=4, flows={"max_slots": 1})
    capped = [pool.add(first, flow="a") for _ in range(9)]
    pool.run(pool.now + 1)
    others = [pool.add(second, flow=flow) for flow in "abc"]
    pool.run(pool.now)
    assert pool.started == [capped[0], *others]
    pool.end(capped[0])
    pool.run(pool.now)
    assert pool.started[4:] == [capped[1]]


def test_a_reserve_is_for_the_whole_pool(pool):
    members = pool.join(slots=4, policy="fcfs", classes={"pay": {"reserve": 2}})
    earlier = [pool.add(members[0]) for _ in range(12)]
    pool.run(pool.now + 1)
    for engine in members[1:] * 3:
        pool.add(engine, cls=1)
    for job in earlier[:4]:
        pool.run(pool.now + 2)  # by when each has heard of the others' jobs
        pool.end(job)
    pool.run(pool.now)
    assert [job.cls for job in pool.started[4:]] == [1, 1, 0, 0]


def test_jobs_past_their_bound_get_a_few_turns_in_a_member_that_has_no_others(pool):
    late, busy, _ = pool.join(slots=1, isolate=False, target={"within": 1})
    for _ in range(20):
        pool.add(late, 0.1)
    for _ in range(300):
        pool.add(busy, 0.1, within=1000)
    pool.run(pool.now + 20)
    turns = [job.engine is late for job in pool.started[110:]]
    assert 0.05 < sum(turns) / len(turns) < 0.15


async def test_a_dry_run_takes_no_slot_and_makes_nothing_wait(join):
    trying, limited = join(2, dry_run=True, timeout=0), join(2)
    await settled(trying, limited)
    async with holding(trying, 5):
        await heard(trying)
        async with holding(limited, 2):
            await Gauge().job(trying, 0)
        assert trying.engine.scheduler.account.used == 0
        trying.dry_run = False
        await heard(trying)
        waiter = limited.slot()
        assert not waiter.request()
        await heard(limited)
        assert waiter.state == "waiting"
    await waiter.wait()
    waiter.release()
