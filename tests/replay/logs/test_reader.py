import bz2
import gzip
import heapq
import lzma
import random

import numpy as np
import pytest

from sojourn.errors import InputError
from sojourn.replay.logs import labels, read_trace
from tests.replay.logs import samples
from tests.replay.logs.samples import REQUESTS, Request, save, written


def fcfs_mean_wait(arrivals, services, slots):
    free, total = [0.0] * slots, 0.0
    for arrival, service in zip(arrivals, services, strict=True):
        start = max(arrival, free[0])
        heapq.heapreplace(free, start + service)
        total += start - arrival
    return total / len(arrivals)


def columns(trace):
    return trace.arrival.tolist(), trace.service.tolist(), list(trace.keys)


@pytest.fixture(scope="module")
def busy():
    """Fifty requests a second, at a load of 0.6 on one slot."""
    rng = np.random.default_rng(3)
    arrivals = np.cumsum(rng.exponential(0.02, 6000)).tolist()
    services = rng.exponential(0.012, 6000).round(3).tolist()
    return [
        Request(a, s, path=f"/{i % 7}")
        for i, (a, s) in enumerate(zip(arrivals, services, strict=True))
    ]


def test_a_real_haproxy_log_gives_its_published_trace(traces):
    log = read_trace(traces / "news-site.haproxy.log")
    assert columns(log.trace) == columns(read_trace(traces / "news-site.csv").trace)
    assert round(fcfs_mean_wait(log.trace.arrival, log.trace.service, 22), 2) == 11.90
    assert round(log.logged_wait, 2) == 11.92


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compression_is_told_by_content(tmp_path, compress):
    data = written(samples.nginx).replace("\n", "\r\n").encode("utf-16")
    assert read_trace(save(tmp_path, compress(data))).trace.service.tolist() == [9, 1, 2, 3]


def test_a_file_that_cannot_be_read_is_named(tmp_path):
    cut = save(tmp_path, gzip.compress(written(samples.nginx).encode())[:-20], "cut.gz")
    for path, cause in [(cut, "cut short"), (tmp_path / "no", "No such file"), (tmp_path, "dir")]:
        with pytest.raises(InputError, match=f"{path.name}.*{cause}"):
            read_trace(path)


def test_files_of_different_formats_share_one_clock(tmp_path):
    late = save(tmp_path, written(samples.envoy, REQUESTS[2:]), "a")
    early = save(tmp_path, written(samples.nginx, REQUESTS[:2]), "b")
    log = read_trace(late, save(tmp_path, "", "rotated"), early)
    assert log.trace.arrival.tolist() == [0, 1, 3, 4]
    assert log.formats == ("Envoy", "nginx, $request_time")


@pytest.mark.parametrize(
    ("header", "writer"),
    [
        ("", samples.nginx),
        ("", samples.apache),
        ("arrival,service\n", lambda r: f"{int(r.arrival)},{r.service}"),
    ],
)
def test_whole_second_stamps_make_no_false_bursts(tmp_path, busy, header, writer):
    services = [r.service for r in busy]
    true_wait = fcfs_mean_wait([r.arrival for r in busy], services, 1)
    assert fcfs_mean_wait([int(r.arrival) for r in busy], services, 1) > 10 * true_wait
    log = read_trace(save(tmp_path, header + written(writer, busy)))
    assert log.spread
    wait = fcfs_mean_wait(log.trace.arrival, log.trace.service, 1)
    assert wait == pytest.approx(true_wait, rel=0.3)


def test_the_order_of_lines_and_files_does_not_matter(tmp_path, busy):
    lines = written(samples.nginx, busy[:1500]).splitlines(keepends=True)
    whole = read_trace(save(tmp_path, "".join(lines))).trace
    random.Random(1).shuffle(lines)
    parts = [save(tmp_path, "".join(lines[i::2]), f"part{i}") for i in range(2)]
    assert columns(read_trace(*parts).trace) == columns(whole)


@pytest.mark.parametrize("arrivals", [[0, 0, 0, 1], [10 * (i // 50) for i in range(500)]])
def test_bursts_that_a_trace_means_are_kept(tmp_path, arrivals):
    log = read_trace(save(tmp_path, "arrival,service\n" + "".join(f"{a},1\n" for a in arrivals)))
    assert log.trace.arrival.tolist() == arrivals
    assert not log.spread


def test_noise_is_counted_and_the_first_is_shown_without_control_codes(tmp_path):
    noise = ["Proxy www started. \x1b[2J", '{"level": "info"}', "x" * 200_000]
    log = read_trace(save(tmp_path, "\n" + "\n".join(noise) + "\n" + written(samples.haproxy)))
    assert (len(log.trace), log.skipped) == (4, 3)
    assert str(log.first_skipped).endswith(
        "access.log, line 2: not an HAProxy HTTP log line\n  Proxy www started. \\x1b[2J"
    )


def test_keys_are_shared_up_to_a_bound_and_packed_beyond_it(tmp_path, monkeypatch):
    monkeypatch.setattr(labels, "INTERNED", 5)
    keys = [f"GET /é/{i % 9}" for i in range(30)]
    rows = "".join(f"{i},1,{key}\n" for i, key in enumerate(keys))
    read = read_trace(save(tmp_path, "arrival,service,key\n" + rows)).trace.keys
    assert list(read) == [read[i] for i in range(30)] == keys
    assert list(read[7:12]) == keys[7:12]
    assert read[0] is read[9]


def test_progress_ends_at_the_size_of_the_files(tmp_path):
    path, seen = save(tmp_path, written(samples.nginx)), []
    read_trace(path, progress=lambda done, total: seen.append((done, total)))
    assert seen[-1] == (path.stat().st_size,) * 2


def test_a_file_named_twice_is_read_once(tmp_path, monkeypatch):
    path = save(tmp_path, written(samples.nginx))
    monkeypatch.chdir(tmp_path)
    assert len(read_trace(path, path.name, path).trace) == len(REQUESTS)
