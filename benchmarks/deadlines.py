"""The share of requests that are late, and the share answered when clients leave, in replay.

`auto` is told the latency target, and is never told the patience. Its peers get their best settings
in hindsight: FCFS a `timeout`, and adaptive LIFO with CoDel its two times. A cell with two figures
has the share of requests answered, and then the share of the work that was useful.

On generated traffic the target is the 90th percentile of FCFS's response time. In overload, jobs
come at twice capacity, and patience is stated in mean service times.
"""

import argparse
from dataclasses import replace

import numpy as np

from benchmarks import peer_queues, traces, traffic
from benchmarks.clients import with_retries
from benchmarks.gain import row
from sojourn.config import load_config
from sojourn.replay import replay
from sojourn.replay.logs import read_trace

WITHIN = {"news-site.csv": ((22, 60),), "llm-inference.csv": ((44, 20), (44, 30))}
PATIENCE = {"news-site.csv": ((16, 60), (10, 60)), "llm-inference.csv": ((32, 30), (20, 30))}
# Of a patience, tried as the peers' timeouts.
_SHARES = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8)


def at_load(trace, load, slots=traffic.SLOTS):
    return replace(
        trace, arrival=trace.arrival * trace.service.sum() / (load * slots * trace.arrival[-1])
    )


def kinds_of_client(count, seed):
    """Each client's patience, in mean service times."""
    rng = np.random.default_rng(seed)
    later = np.arange(count) >= count // 2
    return {
        "all wait 20": np.full(count, 20.0),
        "exponential, mean 20": rng.exponential(20, count),
        "half wait 4, half 240": rng.choice([4.0, 240.0], count),
        "wait 20, but one in ten leaves at random": np.where(
            rng.random(count) < 0.1, rng.uniform(0, 20, count), 20.0
        ),
        "wait 40, then 10": np.where(later, 10.0, 40.0),
        "wait 10, then 40": np.where(later, 40.0, 10.0),
    }


def lateness(trace, slots, within):
    """The late share and the longest response time: under FCFS, and then under `auto`."""
    settings = {"slots": slots, "target": {"within": within}}
    runs = [replay(trace, load_config(**settings, policy=each)) for each in ("fcfs", "auto")]
    return [f"{run.late:.2%}" for run in runs] + [f"{run.sojourns.max():.3g}" for run in runs]


def leaving(trace, slots, patience, **settings):
    result = replay(trace, load_config(slots=slots, **settings), patience=patience)
    return result.answered, result.useful


def adaptive_lifo(trace, slots, patience, *times):
    sojourns = peer_queues.adaptive_lifo(trace.arrival, trace.service, slots, patience, *times)
    in_time = sojourns <= patience
    return in_time.mean(), trace.service[in_time].sum() / trace.service[~np.isnan(sojourns)].sum()


def beside_peers(trace, slots, patience):
    times = [share * float(np.quantile(patience, 0.75)) for share in _SHARES]
    timed_out = (leaving(trace, slots, patience, policy="fcfs", timeout=t) for t in times)
    lifo = (
        adaptive_lifo(trace, slots, patience, interval, short)
        for interval in times[::2]
        for short in times[::2]
    )
    plain, ours = (leaving(trace, slots, patience, policy=each) for each in ("fcfs", "auto"))
    return [_pair(each) for each in (plain, max(timed_out), max(lifo), ours)]


def _pair(shares):
    return "{:.3f}, {:.2f}".format(*shares)


def _real(cases):
    for name, settings in cases.items():
        if path := traces.find(name):
            trace = read_trace(path).trace
            yield from ((name, trace, *each) for each in settings)
        else:
            row(traces.missing(name))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short generated traffic only")
    quick = parser.parse_args().quick
    count, slots = 1000 if quick else 20_000, traffic.SLOTS

    row("traffic", "slots", "within, s", "late: FCFS", "auto", "longest, s: FCFS", "auto")
    row(*["---"] * 7)
    for name, trace, many, within in () if quick else _real(WITHIN):
        row(name, many, within, *lateness(trace, many, within))
    for shape in traffic.SHAPES[: 1 if quick else None]:
        trace = shape(count, 0)
        fcfs = replay(trace, load_config(slots=slots, policy="fcfs")).sojourns
        within = float(f"{np.quantile(fcfs, 0.9):.2g}")
        row(shape.__name__.replace("_", " "), slots, f"{within:g}", *lateness(trace, slots, within))

    print()
    row("traffic", "patience", "FCFS", "FCFS with a timeout", "adaptive LIFO", "auto")
    row(*["---"] * 6)
    for name, trace, many, patience in () if quick else _real(PATIENCE):
        row(f"{name}, {many} slots", f"{patience} s", *beside_peers(trace, many, patience))
    trace = at_load(traffic.shop(count, 0), 2.0)
    mean = trace.service.mean()
    for name, patience in list(kinds_of_client(count, 0).items())[: 1 if quick else None]:
        row("shop", name, *beside_peers(trace, slots, patience * mean))
    plain, ours = (
        _pair(with_retries(trace, load_config(slots=slots, policy=each), 20 * mean, 3))
        for each in ("fcfs", "auto")
    )
    row("shop", "wait 20, and try three times", plain, "", "", ours)


if __name__ == "__main__":
    main()
