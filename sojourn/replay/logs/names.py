"""What programs call the fields of a request, in a log whose layout is not known."""

import re
from collections.abc import Collection, Iterable

from sojourn.replay.logs.numbers import unit_named

PREFIX = "prefix"
"""The field that holds a time found before a line's own fields."""

# Best first, in lower case and without punctuation. "stamp" is a time that may mark either end,
# and "label" may be a job's name or anything else's.
_NAMES = {
    "service": """
        requesttime reqtime rt requestduration duration responsetime resptime responseduration
        requestlatency responselatency elapsed elapsedtime timeelapsed latency timetaken took taken
        totaltime totalduration servicetime processingtime processtime executiontime exectime
        requestprocessingtime runtime latencyhuman dur upstreamresponsetime urt apptime time""",
    "arrival": """
        arrival starttime start startedat started startat starttimestamp requeststart
        requeststarttime edgestarttimestamp receivedat timereceived starteddatetime begin
        starttimeunixnano""",
    "end": """
        end endtime endedat finishedat completedat endtimestamp edgeendtimestamp endtimeunixnano""",
    "stamp": f"""
        msec timestamp time ts datetime eventtime timeiso8601 timelocal requesttimeepoch asctime
        date t createdat created {PREFIX}""",
    "path": """
        requesturi requesturl originalurl urloriginal uri url requestpath urlpath path target
        xenvoyoriginpath clientrequesturi rawpath fullpath pathname request requestline req
        csuristem endpoint route resourcepath resource""",
    "query": "querystring urlquery query args",
    "status": """
        status statuscode responsestatus responsecode httpstatus httpstatuscode httpcode
        edgeresponsestatus scstatus code jobstatus outcome result state""",
    "job": """
        jobclass jobname taskname fullmethod operationname functionname spanname transactionname
        actorname jobtype tasktype roottracename rpcmethod grpcmethod class func function""",
    "label": "task job worker actor operation handler transaction command label name method",
    "tenant": "flow tenant tenantid tenantname xtenantid xscopeorgid orgid organizationid",
    "flow": "clientip remoteip remoteaddr remoteaddress clientaddress sourceip ip client",
    "kind": "spankind kind grpccomponent",
    "span": "spanid id",
    "parent": "parentspanid parentid referencesspanid",
    "metric": "metric metricname measurement",
    "message": "msg message event",
}
_RANKS = {role: {n: i for i, n in enumerate(names.split())} for role, names in _NAMES.items()}
_PUNCTUATION = re.compile(r"[\W_]+")
_LONGEST = 80


def named_like(role: str, names: Iterable[str]) -> list[str]:
    """Those of `names` that suggest `role`, the likeliest first."""
    ranks = {name: rank for name in names if (rank := _rank(role, name)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def times_something(names: Collection[str]) -> bool:
    """Whether fields of these names could hold a time and a duration."""
    starts, ends, stamps = (named_like(role, names) for role in ("arrival", "end", "stamp"))
    times = {*starts, *ends, *stamps}
    return bool((starts and ends) or (times and set(named_like("service", names)) - times))


def unit_in(name: str) -> str | None:
    """The unit that ends a name such as `took_ms`, `durationms` or `latency (s)`."""
    words = _PUNCTUATION.sub(" ", name[-_LONGEST:]).split()
    if len(words) > 1 and (unit := unit_named(words[-1])):
        return unit
    return _stem_and_unit(_PUNCTUATION.sub("", name[-_LONGEST:].rpartition(".")[2]))[1]


def _rank(role: str, name: str) -> tuple[int, int] | None:
    """A nested name, such as `http.response.status_code`, may be known by its end alone."""
    parts = name[-_LONGEST:].split(".")
    for dropped in range(len(parts)):
        word = _PUNCTUATION.sub("", "".join(parts[dropped:]))
        if role == "service":
            word = _stem_and_unit(word)[0]
        if word in _RANKS[role]:
            return dropped, _RANKS[role][word]
    return None


def _stem_and_unit(word: str) -> tuple[str, str | None]:
    for cut in range(1, len(word)):
        stem = word[:cut].removesuffix("in")
        if stem in _RANKS["service"] and (unit := unit_named(word[cut:])):
            return stem, unit
    return word, None
