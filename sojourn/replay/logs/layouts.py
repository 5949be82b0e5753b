"""The programs whose lines have named fields, in JSON, logfmt or CSV, and what each field holds."""

from collections.abc import Sequence
from dataclasses import dataclass

from sojourn.replay.logs import nginx
from sojourn.replay.logs.fields import TRACE, Layout, Record
from sojourn.replay.logs.names import named_like


@dataclass(frozen=True)
class Known:
    name: str
    """Has {} where the syntax goes, if the name alone does not tell it."""
    marks: str
    """The fields that give it away: all of those between spaces, in any of the groups between |."""
    layout: Layout
    ids: tuple[str, ...] = ()
    """Where a request may take two lines, the fields that pair them."""

    def wrote(self, record: Record) -> bool:
        return any(record.keys() >= set(group.split()) for group in self.marks.split("|"))


def _known(name: str, marks: str, fields: str, ids: tuple[str, ...] = ()) -> Known:
    """`fields` are written as `--field` takes them, with commas between a role's candidates."""
    pairs = (field.partition("=") for field in fields.split())
    return Known(name, marks, {role: names.replace(",", " ") for role, _, names in pairs}, ids)


# A response's size is never a hint, so `size` is named only where it is surely the request's.
KNOWN = (
    _known(
        "Caddy {}",
        "request.uri ts duration | request.uri resp_headers duration | request.uri size duration",
        """end=ts,prefix service=duration:s|ms|ns method=request.method path=request.uri
        status=status size=request.headers.content-length
        flow=request.client_ip,request.remote_ip""",
    ),
    _known(
        "Traefik {}",
        "requestpath duration | startutc",
        """arrival=StartUTC,StartLocal service=Duration:ns method=RequestMethod path=RequestPath
        status=DownstreamStatus size=request_Content-Length,RequestContentSize
        flow=ClientHost""",
    ),
    _known(
        "Envoy {}",
        "start_time response_flags | response_code response_flags duration",
        """arrival=start_time,@timestamp,timestamp service=duration:ms method=method
        path=path,x-envoy-origin-path status=response_code size=bytes_received
        flow=x_forwarded_for,x-forwarded-for""",
    ),
    _known(
        "Google Cloud",
        "httprequest.latency",
        """arrival=timestamp service=httpRequest.latency:s method=httpRequest.requestMethod
        path=httpRequest.requestUrl status=httpRequest.status flow=httpRequest.remoteIp""",
    ),
    _known(
        "HAR",
        "starteddatetime request.url",
        """arrival=startedDateTime service=time:ms method=request.method path=request.url
        status=response.status size=request.bodySize""",
    ),
    _known(
        "pino",
        "responsetime res.statuscode",
        """end=time,timestamp service=responseTime:ms method=req.method path=req.url
        status=res.statusCode size=req.headers.content-length flow=req.remoteAddress""",
        ids=("hostname", "pid", "reqid"),  # as Fastify writes it
    ),
    _known(
        "Heroku router",
        "dyno connect service",
        """end=prefix,timestamp,time service=service:ms method=method path=path status=status
        flow=fwd""",
    ),
    _known(
        "lograge",
        "controller action duration",
        """end=prefix,@timestamp,timestamp service=duration:ms method=method path=path
        status=status flow=remote_ip,ip""",
    ),
    _known("Kong", "latencies.request", "arrival=started_at service=latencies.request:ms"),
    _known("HAProxy {}", "ta tw | tt tw", "service=ta:ms,tt:ms"),
    _known("ECS", "event.duration", "service=event.duration:ns|us|ms"),
    _known(
        "CloudFront {}",
        "x-edge-location time-taken",
        "end=time,timestamp service=time-taken:s flow=c-ip",
    ),
    _known("Jaeger", "operationname starttime", "arrival=startTime service=duration:us"),
    _known("Zipkin", "traceid id name timestamp duration", "arrival=timestamp service=duration:us"),
    _known("Datadog", "span_id resource start duration", "service=duration:ns"),
    _known(
        "k6",
        "metric data.time data.value",
        "only=metric=http_req_duration end=data.time service=data.value:ms",
    ),
    Known("{} trace", "arrival service", TRACE),
    Known(
        "nginx {}",
        "request_time | upstream_response_time | time_local | time_iso8601",
        # Other programs borrow nginx's names, and not always its unit.
        {**nginx.LAYOUT, "service": "request_time:s|ms|us upstream_response_time:s|ms|us"},
    ),
)
TABLES = (
    _known(
        "k6",
        "metric_name timestamp metric_value",
        "only=metric_name=http_req_duration end=timestamp service=metric_value:ms",
    ),
    _known("JMeter", "timestamp elapsed label", "arrival=timestamp service=elapsed:ms"),
)
# Elsewhere `size` is as likely to be the response's, and `time` the start as the end.
_UNKNOWN = Known(
    "{}",
    "",
    {"arrival": "arrival", "key": "key", "size": nginx.LAYOUT["size"], "flow": "remote_addr"},
)


def writer_of(sample: Sequence[Record]) -> Known:
    """The first layout that is not rare among the lines that time something."""
    names = {name for record in sample for name in record} - {"time"}
    timers = named_like("service", names)
    counts = [sum(map(known.wrote, sample)) for known in KNOWN]
    most = max(1, *counts, sum(not record.keys().isdisjoint(timers) for record in sample))
    return next((k for k, count in zip(KNOWN, counts, strict=True) if 3 * count >= most), _UNKNOWN)
