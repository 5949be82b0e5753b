# promtool test rules dashboards/prometheus/rules.test.yml
# Samples are a minute apart, so a counter that climbs by 60 has a rate of 1.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: refusals are a share of all requests, and those of a shutdown do not count
    interval: 1m
    input_series:
      - series: sojourn_jobs_total{job="shop", instance="a", class="size-0", outcome="ok"}
        values: 0+240x30
      - series: sojourn_jobs_total{job="shop", instance="b", class="size-0", outcome="ok"}
        values: 0+120x30
      - series: sojourn_refusals_total{job="shop", instance="a", class="size-0", reason="timeout"}
        values: 0+120x30
      - series: sojourn_jobs_total{job="rollout", instance="c", class="size-0", outcome="ok"}
        values: 0+60x30
      - series: sojourn_refusals_total{job="rollout", instance="c", class="size-0", reason="closed"}
        values: 0+60x30
      - series: sojourn_refusals_total{job="rollout", instance="c", class="size-0", reason="shed"}
        values: 0x30
    promql_expr_test:
      - expr: job:sojourn_requests:rate5m
        eval_time: 10m
        exp_samples:
          - {labels: 'job:sojourn_requests:rate5m{job="shop"}', value: 8}
          - {labels: 'job:sojourn_requests:rate5m{job="rollout"}', value: 2}
      - expr: job:sojourn_refusals_per_request:ratio_rate5m > 0
        eval_time: 10m
        exp_samples:
          - {labels: 'job:sojourn_refusals_per_request:ratio_rate5m{job="shop"}', value: 0.25}
    alert_rule_test:
      - {alertname: SojournRefusing, eval_time: 9m}
      - alertname: SojournRefusing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: shop, severity: warning}
            exp_annotations:
              summary: shop refuses 25% of requests.
              description: Add capacity, or raise max_queue or the timeout if callers can wait longer.

  - name: load is weighted by slots, and a burst or a dry run raises no alert
    interval: 1m
    input_series:
      - {series: 'sojourn_load_ratio{job="shop", instance="a"}', values: 1.5x30}
      - {series: 'sojourn_slots{job="shop", instance="a"}', values: 12x30}
      - {series: 'sojourn_load_ratio{job="shop", instance="b"}', values: 0.5x30}
      - {series: 'sojourn_slots{job="shop", instance="b"}', values: 4x30}
      - {series: 'sojourn_load_ratio{job="burst", instance="c"}', values: 0.5x7 3x5 0.5x16}
      - {series: 'sojourn_slots{job="burst", instance="c"}', values: 4x30}
      - {series: 'sojourn_load_ratio{job="trial", instance="d"}', values: 3x30}
      - {series: 'sojourn_slots{job="trial", instance="d"}', values: 4x30}
      - {series: 'sojourn_dry_run{job="trial", instance="d"}', values: 1x30}
    promql_expr_test:
      - expr: job:sojourn_load:ratio{job="shop"}
        eval_time: 1m
        exp_samples:
          - {labels: 'job:sojourn_load:ratio{job="shop"}', value: 1.25}
    alert_rule_test:
      - alertname: SojournOverloaded
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: shop, severity: warning}
            exp_annotations:
              summary: shop is at 125% of its capacity.
              description: No order can keep waits from growing. Add capacity.

  - name: latency is recorded, and what is idle records nothing rather than NaN
    interval: 1m
    input_series:
      - {series: 'sojourn_wait_seconds_sum{job="shop", class="api"}', values: 0+30x10}
      - {series: 'sojourn_wait_seconds_count{job="shop", class="api"}', values: 0+120x10}
      - {series: 'sojourn_wait_seconds_sum{job="idle", class="api"}', values: 5x10}
      - {series: 'sojourn_wait_seconds_count{job="idle", class="api"}', values: 5x10}
      - {series: 'sojourn_sojourn_seconds_bucket{job="shop", le="0.5"}', values: 0+5880x10}
      - {series: 'sojourn_sojourn_seconds_bucket{job="shop", le="1.0"}', values: 0+6000x10}
      - {series: 'sojourn_sojourn_seconds_bucket{job="shop", le="+Inf"}', values: 0+6000x10}
      - {series: 'sojourn_sojourn_seconds_bucket{job="idle", le="1.0"}', values: 5x10}
      - {series: 'sojourn_sojourn_seconds_bucket{job="idle", le="+Inf"}', values: 5x10}
      - {series: 'sojourn_replay_wait_mean_seconds{instance="a", plan="current"}', values: 1x10}
      - {series: 'sojourn_replay_wait_mean_seconds{instance="a", plan="fcfs"}', values: 4x10}
      - {series: 'sojourn_replay_wait_mean_seconds{instance="b", plan="current"}', values: 0x10}
      - {series: 'sojourn_replay_wait_mean_seconds{instance="b", plan="fcfs"}', values: 0x10}
    promql_expr_test:
      - expr: job_class:sojourn_wait_seconds:mean5m
        eval_time: 10m
        exp_samples:
          - {labels: 'job_class:sojourn_wait_seconds:mean5m{job="shop", class="api"}', value: 0.25}
      - expr: job:sojourn_sojourn_seconds:p99_5m
        eval_time: 10m
        exp_samples:
          - {labels: 'job:sojourn_sojourn_seconds:p99_5m{job="shop"}', value: 0.75}
      - expr: instance:sojourn_wait_saved:ratio
        eval_time: 10m
        exp_samples:
          - {labels: 'instance:sojourn_wait_saved:ratio{instance="a"}', value: 0.75}

  - name: only a target that was sojourn is reported down
    interval: 1m
    input_series:
      - {series: 'up{job="shop", instance="a"}', values: 1x4 0x40}
      - {series: 'sojourn_slots{job="shop", instance="a"}', values: 8x4 stale}
      - {series: 'up{job="shop", instance="b"}', values: 1x45}
      - {series: 'sojourn_slots{job="shop", instance="b"}', values: 8x45}
      - {series: 'up{job="node", instance="a"}', values: 0x45}
    alert_rule_test:
      - {alertname: SojournDown, eval_time: 8m}
      - alertname: SojournDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: shop, instance: a, severity: critical}
            exp_annotations:
              summary: a cannot be scraped.
              description: Check that the process runs and that its admin port can be reached.

  - name: a stall is a queue from which callers only leave; a target needs traffic to be missed
    interval: 1m
    input_series:
      - {series: 'sojourn_queue_depth{instance="stuck"}', values: 9x30}
      - {series: 'sojourn_jobs_total{instance="stuck", class="x", outcome="ok"}', values: 70x30}
      - series: sojourn_jobs_total{instance="stuck", class="x", outcome="abandoned"}
        values: 0+60x30
      - {series: 'sojourn_queue_depth{instance="busy"}', values: 9x30}
      - {series: 'sojourn_jobs_total{instance="busy", class="x", outcome="ok"}', values: 0+60x30}
      - {series: 'sojourn_target_unreachable{instance="busy"}', values: 1x30}
      - {series: 'sojourn_queue_depth{instance="idle"}', values: 0x30}
      - {series: 'sojourn_jobs_total{instance="idle", class="x", outcome="ok"}', values: 70x30}
      - {series: 'sojourn_target_unreachable{instance="idle"}', values: 1x30}
    promql_expr_test:
      - expr: instance:sojourn_served:rate5m > 0
        eval_time: 10m
        exp_samples:
          - {labels: 'instance:sojourn_served:rate5m{instance="busy"}', value: 1}
    alert_rule_test:
      - alertname: SojournStalled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: stuck, severity: critical}
            exp_annotations:
              summary: Requests wait on stuck, and none has finished in 10 minutes.
              description: Every slot is held by work that does not end. Check the upstream.
      - {alertname: SojournTargetUnreachable, eval_time: 10m}
      - alertname: SojournTargetUnreachable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: busy, severity: warning}
            exp_annotations:
              summary: No plan meets the target on busy.
              description: Add capacity or relax the target. The status page says what is reachable.

  - name: failures are a share of all requests, and a few or a minute of them raise no alert
    interval: 1m
    input_series:
      - {series: 'sojourn_requests_per_second{job="shop", result="answered"}', values: 1x20}
      - {series: 'sojourn_requests_per_second{job="shop", result="failed"}', values: 2x20}
      - {series: 'sojourn_requests_per_second{job="shop", result="refused"}', values: 1x20}
      - {series: 'sojourn_requests_per_second{job="few", result="answered"}', values: 97x20}
      - {series: 'sojourn_requests_per_second{job="few", result="failed"}', values: 3x20}
      - {series: 'sojourn_requests_per_second{job="blip", result="answered"}', values: 9x4 0 9x14}
      - {series: 'sojourn_requests_per_second{job="blip", result="failed"}', values: 0x4 9 0x14}
    alert_rule_test:
      - alertname: SojournFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: shop, severity: critical}
            exp_annotations:
              summary: shop fails 50% of requests.
              description: The status page says which routes, and whether an upstream is the cause.

  - name: stuck slots raise an alert through a dip, but not one of many, nor for a minute
    interval: 30s
    input_series:
      - {series: 'sojourn_slots_stuck{instance="hung"}', values: 6 6 6 6 0 6 6 6 6 6 0x10}
      - {series: 'sojourn_slots{instance="hung"}', values: 8x20}
      - {series: 'sojourn_slots_stuck{instance="tail"}', values: 1x20}
      - {series: 'sojourn_slots{instance="tail"}', values: 8x20}
      - {series: 'sojourn_slots_stuck{instance="blip"}', values: 0x4 8 8 0x14}
      - {series: 'sojourn_slots{instance="blip"}', values: 8x20}
    alert_rule_test:
      - alertname: SojournSlotsStuck
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: hung, severity: warning}
            exp_annotations:
              summary: 75% of the slots on hung are stuck.
              description: The status page names the route. Check what it depends on.
      - {alertname: SojournSlotsStuck, eval_time: 6m}

  - name: a starving route is told once, by name if it has one, although it leaves the list
    interval: 30s
    input_series:
      - series: sojourn_route_starving{job="shop", instance="a", route="GET /export"}
        values: 1x5 stale 1x6 stale
      - {series: 'sojourn_route_starving{job="shop", instance="b", route="GET /export"}', values: 0x20}
      - {series: 'sojourn_route_starving{job="shop", instance="a", route="GET /"}', values: 0x8 1 0x10}
      - {series: 'sojourn_route_starving{job="app", instance="c"}', values: 1x12 0x8}
    alert_rule_test:
      - alertname: SojournRouteStarving
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: shop, route: GET /export, severity: warning}
            exp_annotations:
              summary: GET /export of shop is starving.
              description: Few of its requests are served. Add capacity, or give it a class with a reserve.
          - exp_labels: {job: app, severity: warning}
            exp_annotations:
              summary: A route of app is starving.
              description: Few of its requests are served. Add capacity, or give it a class with a reserve.
      - {alertname: SojournRouteStarving, eval_time: 8m}

  - name: an upstream that restarts raises no alert
    interval: 1m
    input_series:
      - {series: 'sojourn_proxy_upstream_up{instance="a", upstream="gone"}', values: 0x10}
      - {series: 'sojourn_proxy_upstream_up{instance="a", upstream="back"}', values: 1x5 0 0 1 1}
    alert_rule_test:
      - alertname: SojournUpstreamDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {instance: a, upstream: gone, severity: warning}
            exp_annotations:
              summary: a cannot use gone.
              description: The upstream refuses connections or fails its health check.

  - name: a short loss of Redis raises no alert
    interval: 1m
    input_series:
      - {series: 'sojourn_redis_up{instance="cut"}', values: 0x10}
      - {series: 'sojourn_redis_up{instance="back"}', values: 1x5 0 0 1 1}
    alert_rule_test:
      - alertname: SojournRedisDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {instance: cut, severity: warning}
            exp_annotations:
              summary: cut cannot use Redis.
              description: It runs on its own share of the slots, and cannot borrow idle ones.

  - name: a controller that recovers raises no alert
    interval: 1m
    input_series:
      - {series: 'sojourn_decisions_total{instance="broken", action="failed"}', values: 0+1x30}
      - {series: 'sojourn_decisions_total{instance="broken", action="kept"}', values: 7x30}
      - {series: 'sojourn_decisions_total{instance="flaky", action="failed"}', values: 0+1x30}
      - {series: 'sojourn_decisions_total{instance="flaky", action="kept"}', values: 0+5x30}
    alert_rule_test:
      - alertname: SojournControllerFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: broken, severity: warning}
            exp_annotations:
              summary: The controller on broken fails every round.
              description: The last good plan keeps serving. The log and the status page give the cause.

  - name: a fast burn needs the hour and the last minutes, and is told of one dispatcher
    interval: 1m
    input_series:
      # Half are late from minute 60 to 90.
      - {series: 'sojourn_timed_jobs_total{job="shop", dispatcher="db"}', values: 0+100x120}
      - series: sojourn_late_jobs_total{job="shop", dispatcher="db"}
        values: 0x59 0+50x30 1500x30
      # All are late, but for only five minutes. Its traffic would also hide the other's trouble.
      - {series: 'sojourn_timed_jobs_total{job="shop", dispatcher="api"}', values: 0+9000x120}
      - series: sojourn_late_jobs_total{job="shop", dispatcher="api"}
        values: 0x59 0+9000x5 45000x55
      - {series: 'sojourn_timed_jobs_total{job="no target"}', values: 0x120}
      - {series: 'sojourn_late_jobs_total{job="no target"}', values: 0x120}
    alert_rule_test:
      - {alertname: SojournLateFastBurn, eval_time: 65m}
      - alertname: SojournLateFastBurn
        eval_time: 90m
        exp_alerts:
          - exp_labels: {job: shop, dispatcher: db, severity: critical}
            exp_annotations:
              summary: shop (db) was late for 25% of requests in the last hour.
              description: A month's budget of late answers goes in about two days or less. Add capacity.
      - {alertname: SojournLateFastBurn, eval_time: 96m}

  - name: a slow burn is a warning, and a share within the budget is nothing
    interval: 1m
    input_series:
      - {series: 'sojourn_timed_jobs_total{job="slow"}', values: 0+100x60}
      - {series: 'sojourn_late_jobs_total{job="slow"}', values: 0+8x25 200x35}
      - {series: 'sojourn_timed_jobs_total{job="fine"}', values: 0+100x60}
      - {series: 'sojourn_late_jobs_total{job="fine"}', values: 0+1x60}
    alert_rule_test:
      - {alertname: SojournLateFastBurn, eval_time: 25m}
      - alertname: SojournLateSlowBurn
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: slow, severity: warning}
            exp_annotations:
              summary: slow was late for 8% of requests in the last 6 hours.
              description: A month's budget of late answers goes in five days or less. Add capacity.
      - {alertname: SojournLateSlowBurn, eval_time: 45m}
