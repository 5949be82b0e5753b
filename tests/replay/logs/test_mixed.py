"""Files in which the requests lie among other things: traces, load tests and workers' logs."""

import gzip
import json
import tracemalloc

import pytest

from sojourn.errors import InputError
from sojourn.replay.logs import documents, read_trace
from sojourn.text import encoding
from tests.replay.logs.dialects import lines, traffic
from tests.replay.logs.samples import iso, save

REQUESTS = traffic(40)
JOBS = {"/books": "IndexJob", "/cart": "Cart::SumJob", "/export/all": "ExportJob"}


def read(folder, text, **fields):
    return read_trace(
        save(folder, text if isinstance(text, str) else "\n".join(text)), fields=fields
    )


def assert_read(log, failures=True):
    trace = log.trace
    assert trace.service.tolist() == pytest.approx([r.service for r in REQUESTS], abs=1e-5)
    arrivals = [r.arrival - REQUESTS[0].arrival for r in REQUESTS]
    assert trace.arrival.tolist() == pytest.approx(arrivals, abs=0.002)
    assert len(set(zip(trace.keys, (r.path for r in REQUESTS), strict=True))) == log.routes == 3
    assert trace.failed.tolist() == [failures and r.status >= 400 for r in REQUESTS]


def spans(r, kinds=("server", "client", "server", "internal")):
    """A request, its call to another service, that one's span, and a step inside it."""
    trace = round(r.arrival * 1e3) + 1
    for depth, kind in enumerate(kinds):
        name, tags = (
            f"{r.method} {r.path}" if not depth else "inner",
            {"http.status_code": r.status},
        )
        own, parent = f"{trace:012x}{depth:04x}", f"{trace:012x}{depth - 1:04x}" if depth else ""
        yield own, parent, name, kind, round(r.start * 1e6), round(r.service * 1e6) >> depth, tags


def jaeger(own, parent, name, kind, start, took, tags):
    return {
        "spanID": own,
        "operationName": name,
        "references": [{"refType": "CHILD_OF", "spanID": parent}] if parent else [],
        "startTime": start,
        "duration": took,
        "tags": [{"key": k, "value": v} for k, v in (tags | {"span.kind": kind}).items() if v],
        "logs": [{"timestamp": start, "fields": [{"key": "event", "value": "x"}]}],
    }


def zipkin(own, parent, name, kind, start, took, tags):
    span = {"traceId": own[:12], "id": own, "name": name, "timestamp": start, "duration": took}
    return span | {"kind": kind.upper(), "tags": tags} | ({"parentId": parent} if parent else {})


def otlp(own, parent, name, kind, start, took, tags):
    return {
        "spanId": own,
        "parentSpanId": parent or "ffff",  # its caller is not in the file
        "name": name,
        "kind": {"internal": 1, "server": 2, "client": 3}[kind],
        "startTimeUnixNano": f"{start}000",
        "endTimeUnixNano": f"{start + took}000",
        "attributes": [{"key": k, "value": {"intValue": str(v)}} for k, v in tags.items()],
    }


def batch(requests):
    own = [otlp(*s) for r in requests for s in spans(r, ("server", "client", "internal"))]
    resource = {"attributes": [{"key": "service.name", "value": {"stringValue": "shop"}}]}
    return {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": own}]}]}


def plain(r):
    return {
        "at": iso(r.end),
        "start": iso(r.start),
        "took_ms": r.service * 1e3,
        "url": r.path,
        "status": r.status,
    }


DOCUMENTS = {
    "Jaeger": [{"data": [{"spans": [jaeger(*s) for s in spans(r)]} for r in REQUESTS]}],
    "Jaeger with no kinds": [
        {"data": [{"spans": [jaeger(*s) for s in spans(r, ("", ""))]} for r in REQUESTS]}
    ],
    "Jaeger's traces in an array": [[{"spans": [jaeger(*s) for s in spans(r)]} for r in REQUESTS]],
    "Zipkin": [[[zipkin(*s) for s in spans(r)] for r in REQUESTS]],
    "OTLP": [batch(REQUESTS)],
    "OTLP in batches": [batch(REQUESTS[i : i + 8]) for i in range(0, 40, 8)],
    "a timed run": [
        {"start": iso(REQUESTS[0].start), "duration": 9, "calls": list(map(plain, REQUESTS))}
    ],
    "pages": [{"value": list(map(plain, part))} for part in (REQUESTS[:9], REQUESTS[9:])],
    "requests with timed steps": [
        plain(r) | {"steps": [{"start": iso(r.start), "took_ms": 1}]} for r in REQUESTS
    ],
}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("name", DOCUMENTS)
def test_records_are_found_at_any_depth(tmp_path, monkeypatch, name, indent):
    monkeypatch.setattr(encoding, "_BLOCK", 701)  # so that blocks end in every sort of place
    monkeypatch.setattr(documents, "BLOCKS", 32)
    assert_read(read(tmp_path, [json.dumps(value, indent=indent) for value in DOCUMENTS[name]]))


def test_a_skipped_span_has_its_line(tmp_path):
    text = json.dumps(DOCUMENTS["Jaeger"][0], indent=1)
    skipped = read(tmp_path, text).first_skipped
    assert '"inner"' in text.splitlines()[skipped.number + 1]
    assert "not a request" in skipped.reason


WORKERS = {
    "Celery": "[{end:%Y-%m-%d %H:%M:%S},{end_milli}: INFO/MainProcess] Task JOB[{id}] received\n"
    "[{end:%Y-%m-%d %H:%M:%S},{end_milli}: INFO/ForkPoolWorker-1] Task JOB[{id}] succeeded in "
    "{s}s: 'GET /x' a=1 b=2",
    "Sidekiq 5": "{end_iso} 41 TID-ab JOB JID-{id} INFO: WORD: {s} sec",
    "Sidekiq 7": "{end_iso} pid=41 tid=ab class=JOB jid={id} INFO: Performed JOB (Job ID: {id}) "
    "from Sidekiq(default) in 1.5ms\n"
    "{end_iso} pid=41 tid=ab class=JOB jid={id} elapsed={s} INFO: WORD",
    "Active Job": "I, [{end_iso} #1]  INFO -- : [ActiveJob] [JOB] Performed JOB (Job ID: {id}) "
    "from Async(default) in {ms}.0ms",
    "Laravel": "  {end:%Y-%m-%d %H:%M:%S}.{end_milli} JOB ........ {ms}.00ms DONE",
    "a poller that outnumbers the jobs": "{'time':'{end_iso}','duration_s':0.001,'status':'done'}\n"
    * 3
    + "{'time':'{end_iso}','duration_s':{s},'class':'JOB','job_status':'WORD'}",
    "a task": "time={end_iso} task=JOB took={go} outcome=WORD",
    "gRPC, with its own calls": "{'time':'{end_iso}','grpc.component':'server','grpc.method':'JOB',"
    "'grpc.time_ms':{ms},'grpc.code':'CODE'}\n"
    "{'time':'{end_iso}','grpc.component':'client','grpc.method':'Get','grpc.time_ms':1}",
    "a table of functions": "{end_s},JOB,{s},CODE",
}


@pytest.mark.parametrize("name", WORKERS)
def test_a_job_is_known_by_its_name_and_fails_in_words(tmp_path, name):
    text = ["end_timestamp,func,duration_s,status"] if "table" in name else []
    for r in sorted(REQUESTS, key=lambda r: r.end):
        word, code = ("done", "OK") if r.status < 400 else ("fail", "DeadlineExceeded")
        template = WORKERS[name].replace("WORD", word).replace("CODE", code)
        text += lines(template.replace("JOB", JOBS[r.path]), [r])
    log = read(tmp_path, text)
    assert_read(log, failures="WORD" in WORKERS[name] or "CODE" in WORKERS[name])
    assert set(log.trace.keys) == set(JOBS.values())


POINT = "{'metric':'NAME','data':{'time':'{end_iso}','value':VALUE,'tags':{'url':'http://a{p}','status':'{st}'}}}"
MIXED = {
    "k6": "\n".join(
        POINT.replace("NAME", name).replace("VALUE", value)
        for name, value in (("http_reqs", "1"), ("http_req_duration", "{ms}"), ("vus", "3"))
    ),
    "JMeter": "timeStamp,elapsed,label,responseCode,Latency\n\n{start_ms},{ms},{p},{st},1",
    "Gin among a server's messages": "time={end_iso} level=INFO msg=loaded\n" * 20
    + "[GIN] {end:%Y/%m/%d - %H:%M:%S}.{end_milli} | {st} | {go} | {ip} | {m} '{p}'",
    "Gin among timed messages": "time={end_iso} level=INFO msg=idle duration=5m0s\n" * 3
    + "[GIN] {end:%Y/%m/%d - %H:%M:%S}.{end_milli} | {st} | {go} | {ip} | {m} '{p}'",
    "queries among requests": "{'time':'{end_iso}','duration_ms':1,'sql':'SELECT 1'}\n" * 2
    + "{'time':'{end_iso}','duration_ms':{ms},'path':'{p}','status':'{st} Text'}",
}


@pytest.mark.parametrize("name", MIXED)
def test_other_lines_are_not_requests(tmp_path, name):
    assert_read(read(tmp_path, lines(MIXED[name], REQUESTS)))


def test_a_remark_above_a_document_and_totals_below_a_table_are_not_read(tmp_path):
    for name in ("Jaeger", "Zipkin"):
        assert_read(read(tmp_path, ["// exported", json.dumps(DOCUMENTS[name][0], indent=1)]))
    assert len(read(tmp_path, "key,flow,arrival,service\na,b,1,2\nc,d,2,2\nTotal,,3,4").trace) == 2


def test_k6_as_csv(tmp_path):
    rows = "http_reqs,{end_s},1,{m},http://a{p},{st}\nhttp_req_duration,{end_s},{ms},{m},http://a{p},{st}"
    template = f"metric_name,timestamp,metric_value,method,url,status\n\n{rows}"
    assert_read(read(tmp_path, lines(template, REQUESTS)))


@pytest.mark.parametrize("fields", [{}, {"service": "v:ms"}])
def test_unknown_measurements_are_refused_until_one_is_chosen(tmp_path, fields):
    line = "time={end_iso} metric=%s v=%s path={p} status={st}"
    text = lines(line % ("bytes", "{b}") + "\n" + line % ("took", "{ms}"), REQUESTS)
    with pytest.raises(InputError, match=r"'bytes', 'took'.*--field only=metric=VALUE"):
        read(tmp_path, text, **fields)
    assert_read(read(tmp_path, text, service="v:ms", only="metric=took"))
    with pytest.raises(InputError, match="none of the first lines has 'tock'"):
        read(tmp_path, text, service="v:ms", only="metric=tock")


def test_lines_that_differ_only_by_their_message_are_a_stated_doubt(tmp_path):
    line = "time={end_iso} msg=%s took=%s path={p} status={st}"
    text = lines(line % ("called", "1ms") + "\n" + line % ("served", "{go}"), REQUESTS)
    assert "--field only=msg=VALUE" in read(tmp_path, text).assumptions[-1]
    assert_read(read(tmp_path, text, only="msg=served"))


@pytest.mark.parametrize("sizes", ["ASKED {b}", "{b} FIXED"])
def test_a_second_size_is_not_the_duration(tmp_path, sizes):
    text = []
    for r in sorted(REQUESTS, key=lambda r: r.end):
        own = sizes.replace("ASKED", "-" if r.method == "GET" else "{got}")
        own = own.replace("FIXED", str(7 ** len(r.path) % 90_000))
        text += lines(f"{{ip}} - - [{{start_clf}}] '{{r}}' {{st}} {own} {{ms}} '{{ua}}'", [r])
    service = read(tmp_path, text).trace.service
    assert sorted(service) == pytest.approx(sorted(r.service for r in REQUESTS))


@pytest.mark.parametrize(
    ("start", "piece"),
    [(b'[\n{"a":[', b"[],"), (b'{"entries":[{"a":"', b"a"), (b'{\n"a":{', b'"b":1,')],
)
def test_an_endless_record_is_refused(tmp_path, monkeypatch, start, piece):
    monkeypatch.setattr(documents, "_LARGEST_OBJECT", 1 << 21)
    monkeypatch.setattr(documents, "_MOST_VALUES", 1 << 16)
    packed = gzip.compress(start) + gzip.compress(piece * (1 << 20), 1) * 500
    with pytest.raises(InputError, match="does not end"):
        read_trace(save(tmp_path, packed))


def test_long_keys_do_not_stay_in_memory(tmp_path):
    rows = (f"{i},1,/{i}{'x' * 100_000}" for i in range(300))
    path = save(tmp_path, "\n".join(["arrival,service,key", *rows]))
    tracemalloc.start()
    log = read_trace(path)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(log.trace) == 300 and held < 5e6
