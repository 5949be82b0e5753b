"""The overview: what the chosen instances of one service do together."""

from grafana_foundation_sdk.models.dashboard import Dashboard

from dashboards.generate.parts import Panel, board, figure, from_zero, graph, logarithmic

_CHOSEN = 'job="$job", instance=~"$instance", dispatcher=~"$dispatcher"'
_EACH = "instance, dispatcher"
_AUTO_ONLY = "Only the policy auto replays its recent requests."


def _series(metric: str, *matchers: str) -> str:
    return f"sojourn_{metric}{{{', '.join((_CHOSEN, *matchers))}}}"


def _rate(metric: str, by: str = "") -> str:
    total = f"sum by ({by}) " if by else "sum"
    return f"{total}(rate({_series(metric)}[$__rate_interval]))"


def _mean(histogram: str, by: str = "") -> str:
    return _share(f"{histogram}_sum", f"{histogram}_count", by)


def _quantile(share: float, by: str = "le") -> str:
    return f"histogram_quantile({share}, {_rate('sojourn_seconds_bucket', by)})"


def _share(part: str, whole: str, by: str = "") -> str:
    return f"{_rate(part, by)} / ({_rate(whole, by)} > 0)"


def _replayed(statistic: str, plan: str) -> str:
    """Averaged over the instances by their traffic, so that an idle one's old figure is not."""
    values = _series(f"replay_{statistic}", f'plan="{plan}"')
    traffic = f"sum by ({_EACH}) ({_series('class_arrivals_per_second')})"
    return (
        f"sum({values} * on ({_EACH}) group_left () {traffic}) "
        f"/ (sum({traffic} and on ({_EACH}) {values}) > 0)"
    )


def _versus(statistic: str) -> dict[str, str]:
    return {"sojourn": _replayed(statistic, "current"), "FCFS": _replayed(statistic, "fcfs")}


_SLOTS = f"sum({_series('slots')})"
_WAITING = f"sum({_series('queue_depth')})"
_LOAD = f"sum({_series('load_ratio')} * {_series('slots')}) / {_SLOTS}"
_LOAD_MEANS = "Offered work, refused requests included, as a share of the slots."
_OFFERED = f"{_rate('jobs_total')} + {_rate('refusals_total')}"
_LATE = _share("late_jobs_total", "timed_jobs_total")
_LATE_MEANS = "The share of requests with a latency target that missed it, or were refused."
_FAILED_MEANS = "The share of requests that raised, or got a 5xx or a 429."
_STUCK_MEANS = "Requests that have held a slot for far longer than was predicted."
_STARVING_MEANS = "Routes that have few of their requests served, or none."
_WASTED = _share("wasted_work_seconds_total", "work_seconds_total")
_WASTED_MEANS = "The share of the time on slots that went to requests whose client left."


def _at_a_glance() -> list[list[Panel]]:
    def of_requests(title: str, description: str, part: str, orange: float, red: float) -> Panel:
        query = f"{part} / ({_OFFERED} > 0)"
        return figure(
            title, "percentunit", description, query, above={orange: "orange", red: "red"}
        )

    def lately(*matchers: str) -> str:
        return f"sum(sum_over_time({_series('requests_per_second', *matchers)}[$__rate_interval]))"

    failed = lately('result="failed"') + f" / ({lately()} > 0)"
    gone = _series("jobs_total", 'outcome=~"cancelled|abandoned"')
    refused, left = _rate("refusals_total"), f"sum(rate({gone}[$__rate_interval]))"
    starving = f"count(sum by (route) ({_series('route_starving')}) > 0) or 0 * {_SLOTS}"
    stuck = f"sum({_series('slots_stuck')})"
    hurting = [
        figure("Failed", "percentunit", _FAILED_MEANS, failed, above={0.01: "orange", 0.05: "red"}),
        figure("Late", "percentunit", _LATE_MEANS, _LATE, above={0.01: "orange", 0.1: "red"}),
        of_requests("Given up", "The share of requests whose client left.", left, 0.01, 0.1),
        of_requests(
            "Refused", "The share of requests that were turned away.", refused, 0.001, 0.01
        ),
        figure("Stuck slots", "short", _STUCK_MEANS, stuck, above={1: "orange"}),
        figure("Starving routes", "short", _STARVING_MEANS, starving, above={1: "red"}),
    ]
    traffic = [
        figure("Requests", "reqps", "Requests that ended or were refused.", _OFFERED),
        figure("Mean latency", "s", "Wait plus service, as measured.", _mean("sojourn_seconds")),
        figure("Load", "percentunit", _LOAD_MEANS, _LOAD, above={0.9: "orange", 1: "red"}),
        figure("Waiting", "short", "Requests in the queue.", _WAITING),
        figure("Wasted", "percentunit", _WASTED_MEANS, _WASTED, above={0.05: "orange", 0.2: "red"}),
        figure(
            "Wait saved, replayed",
            "percentunit",
            f"How much shorter the mean wait is than FCFS's, in a replay. {_AUTO_ONLY}",
            "1 - ({sojourn}) / ({FCFS} > 0)".format_map(_versus("wait_mean_seconds")),
            "orange",
            {-0.02: "text", 0.02: "green"},
        ).decimals(0),
    ]
    return [hurting, traffic]


def _who(label: str, noun: str) -> list[list[Panel]]:
    def each(metric: str, *matchers: str, how: str = "sum", also: str = "") -> str:
        grouped = f"{how} by ({label}{also}) ({_series(f'{label}_{metric}', *matchers)})"
        return f'label_replace({grouped}, "{label}", "not named", "{label}", "")'

    def panel(title: str, unit: str, text: str, query: str, more: str = "") -> Panel:
        text += " Middleware names them only with metrics_names."
        drawn = graph(f"{title} by {noun}", unit, text, {f"{{{{{label}}}}}{more}": query})
        return from_zero(drawn).no_value("None")

    ended, lost = "requests_per_second", 'result!="answered"'
    slot_time = _series(f"{label}_slot_time_ratio")
    busy = f"({_series('slots')} * clamp_max({_series('load_ratio')}, 1))"
    share = f"sum by ({label}) ({slot_time} * on ({_EACH}) group_left () {busy})"
    share = f'label_replace({share}, "{label}", "not named", "{label}", "")'
    return [
        [
            panel(
                "Not answered in time",
                "percentunit",
                "The share of its requests in the last seconds that were late, failed, were given "
                "up or were refused.",
                f"{each(ended, lost)} / ({each(ended)} > 0)",
            ),
            panel(
                "Losses",
                "reqps",
                "What became of those requests.",
                f"{each(ended, lost, also=', result')} > 0",
                ": {{result}}",
            ),
            panel("Waiting", "short", "Its requests in the queue.", each("queue_depth")),
            panel(
                "Held back",
                "short",
                "Instances on which it is held back, or would be in a dry run, and why.",
                each("held_back", also=", reason"),
                ": {{reason}}",
            ),
        ],
        [
            panel(
                "Slot time",
                "percentunit",
                "Its share of the time on slots lately.",
                f"{share} / scalar(sum({busy}) > 0)",
            ),
            panel("Slots held", "short", "Its requests being served.", each("slots_in_use")),
            panel(
                "Longest hold",
                "s",
                "For how long its oldest running request has had a slot.",
                each("longest_run_seconds", how="max"),
            ),
            panel("Stuck slots", "short", _STUCK_MEANS, each("slots_stuck")),
        ],
    ]


def _dry_run() -> list[Panel]:
    mode = graph(
        "Instances that limit nothing, or drain",
        "short",
        "In a dry run nothing waits and nothing is refused. One that drains takes nothing new.",
        {"dry run": f"sum({_series('dry_run')})", "draining": f"sum({_series('draining')})"},
    ).decimals(0)
    seen = graph(
        "Concurrency in a dry run",
        "short",
        "Requests that ran at once, and the slots that are suggested, for one instance.",
        {
            "mean": f"avg({_series('dry_run_running_mean')})",
            "most": f"max({_series('dry_run_running_max')})",
            "limit suggested": f"max({_series('dry_run_suggested_slots')})",
        },
    )
    waited = graph(
        "Would have waited",
        "percentunit",
        "The share of requests that came when every slot would have been taken.",
        {"{{instance}} {{dispatcher}}": _series("dry_run_would_wait_ratio")},
    )
    return [from_zero(panel).no_value("Not a dry run") for panel in (mode, seen, waited)]


def _in_time() -> list[list[Panel]]:
    late = graph(
        "Late share",
        "percentunit",
        f"{_LATE_MEANS} The lines for sojourn and FCFS are replayed. The price of fewer late "
        f"requests is that the late get later: see p99 latency. {_AUTO_ONLY}",
        {**_versus("late_ratio"), "measured": _LATE},
    )
    by_class = graph(
        "Late share by class",
        "percentunit",
        "Who pays. Requests predicted to be long are the first to be put last.",
        {"{{class}}": _share("late_jobs_total", "timed_jobs_total", "class")},
    )
    answered = graph(
        "Answered before the client left",
        "percentunit",
        f"Recent requests, replayed with the patience that was learned. {_AUTO_ONLY}",
        _versus("answered_ratio"),
    )
    by_name = f"avg by (class) ({_series('patience_seconds')})"
    patience = graph(
        "Patience",
        "s",
        "The age by which half of the clients have left, learned from those that leave.",
        {"{{class}}": f'label_replace({by_name}, "class", "no class", "class", "")'},
    )
    wasted = graph("Wasted work", "percentunit", _WASTED_MEANS, {"wasted": _WASTED})
    return [
        [from_zero(panel).no_value("No latency target") for panel in (late, by_class)],
        [from_zero(p).no_value("Too few clients leave") for p in (answered, patience, wasted)],
    ]


def _against_fcfs() -> list[list[Panel]]:
    replayed = "Recent requests, replayed under the plan in force and first come, first served."
    measured = "The measured line should be near sojourn's, or the replay is missing something."
    means = [
        graph(
            title,
            "s",
            f"{replayed} {measured} {_AUTO_ONLY}",
            {**_versus(f"{kind}_mean_seconds"), "measured": _mean(f"{kind}_seconds")},
        )
        for title, kind in (("Mean wait", "wait"), ("Mean latency", "sojourn"))
    ]
    spreads = [
        graph(
            title,
            "s",
            f"{replayed} For several instances it is the average of theirs. {_AUTO_ONLY}",
            _versus(statistic),
        )
        for title, statistic in (
            ("Standard deviation of latency", "sojourn_sd_seconds"),
            ("p99 latency", "sojourn_p99_seconds"),
        )
    ]
    return [list(map(from_zero, means)), list(map(from_zero, spreads))]


def _measured() -> list[Panel]:
    percentiles = graph(
        "Latency percentiles",
        "s",
        "Wait plus service, interpolated within the histogram's buckets.",
        {f"p{percent}": _quantile(percent / 100) for percent in (50, 90, 99)},
    )
    waits = graph(
        "Mean wait by class",
        "s",
        "size-0 holds the requests predicted to be shortest. Each instance draws its own limits.",
        {"{{class}}": _mean("wait_seconds", "class")},
    )
    return [logarithmic(percentiles), from_zero(waits)]


def _capacity() -> list[list[Panel]]:
    queue = graph(
        "Queue",
        "short",
        "Requests waiting at each scrape, those of them put last as they would end too late, "
        "and the average by Little's law from those served.",
        {
            "at the scrape": _WAITING,
            "put last": f"sum({_series('queue_overdue')})",
            "on average": _rate("wait_seconds_sum"),
        },
    )
    slots = graph(
        "Slots",
        "short",
        "Requests being served at each scrape, and the limit.",
        {"in use": f"sum({_series('slots_in_use')})", "limit": _SLOTS},
    )
    load = graph(
        "Load by instance",
        "percentunit",
        f"{_LOAD_MEANS} Above 100%, no order can keep waits from growing.",
        {"{{instance}} {{dispatcher}}": _series("load_ratio")},
    )
    outcomes = graph(
        "Outcomes",
        "reqps",
        "How requests ended. The caller left while a cancelled one ran or an abandoned one waited.",
        {"{{outcome}}": _rate("jobs_total", "outcome")},
    )
    reasons = graph(
        "Refusals by reason",
        "reqps",
        "queue_full: no room on arrival. shed: pushed out of a full queue. "
        "timeout: waited too long. closed: arrived during shutdown. "
        "over_cap: a tenant was over its own cap.",
        {"{{reason}}": _rate("refusals_total", "reason")},
    )
    classes = graph(
        "Refusals by class",
        "reqps",
        "Who is being turned away.",
        {"{{class}}": _rate("refusals_total", "class")},
    )
    return [
        list(map(from_zero, line)) for line in ((queue, slots, load), (outcomes, reasons, classes))
    ]


def _proxy() -> list[Panel]:
    upstreams = graph(
        "Healthy upstreams",
        "short",
        "Upstreams that take requests, and all that are configured, summed over the instances.",
        {
            "healthy": f"sum({_series('proxy_upstream_up')})",
            "limit": f"count({_series('proxy_upstream_up')})",
        },
    ).decimals(0)
    errors = graph(
        "Proxy errors",
        "reqps",
        "Requests that the proxy itself ended, by reason.",
        {"{{reason}}": _rate("proxy_errors_total", "reason")},
    )
    connections = graph(
        "Client connections",
        "short",
        "Open connections, whether idle, waiting or being served.",
        {"{{instance}}": _series("proxy_connections")},
    )
    return [
        from_zero(p).no_value("Only for sojourn proxy") for p in (upstreams, errors, connections)
    ]


def build() -> Dashboard:
    return board(
        "overview",
        "Who is hurting and who holds the slots, and latency against first come, first served.",
        {
            "At a glance": _at_a_glance(),
            "Routes": _who("route", "route"),
            "Tenants": _who("flow", "tenant"),
            "Answered in time": _in_time(),
            "Against first come, first served (FCFS)": _against_fcfs(),
            "Measured latency": [_measured()],
            "Queue, slots and refusals": _capacity(),
            "Proxy": [_proxy()],
            "Dry run": [_dry_run()],
        },
        other_view="controller",
        many_instances=True,
    )
