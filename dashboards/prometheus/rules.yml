# A dispatcher that was registered under a name has the label `dispatcher`, which every rule keeps.
groups:
  - name: sojourn.records
    rules:
      - record: job:sojourn_requests:rate5m
        expr: |
          sum by (job, dispatcher) (rate(sojourn_jobs_total[5m]))
          + sum by (job, dispatcher) (rate(sojourn_refusals_total[5m]))

      # Refusals during a shutdown are part of every rollout.
      - record: job:sojourn_refusals_per_request:ratio_rate5m
        expr: |
          sum by (job, dispatcher) (rate(sojourn_refusals_total{reason!="closed"}[5m]))
          / (job:sojourn_requests:rate5m > 0)

      # Not from sojourn_jobs_total, where a client's own mistake, such as a 404, is a failure too.
      - record: job:sojourn_failures_per_request:ratio_rate5m
        expr: |
          sum by (job, dispatcher) (sum_over_time(sojourn_requests_per_second{result="failed"}[5m]))
          / (sum by (job, dispatcher) (sum_over_time(sojourn_requests_per_second[5m])) > 0)

      - record: job:sojourn_load:ratio
        expr: |
          sum by (job, dispatcher) (sojourn_load_ratio * sojourn_slots)
          / sum by (job, dispatcher) (sojourn_slots)

      - record: job_class:sojourn_wait_seconds:mean5m
        expr: |
          sum by (job, dispatcher, class) (rate(sojourn_wait_seconds_sum[5m]))
          / (sum by (job, dispatcher, class) (rate(sojourn_wait_seconds_count[5m])) > 0)

      - record: job:sojourn_sojourn_seconds:p99_5m
        expr: |
          histogram_quantile(
            0.99, sum by (job, dispatcher, le) (rate(sojourn_sojourn_seconds_bucket[5m]))
          ) >= 0

      - record: instance:sojourn_served:rate5m
        expr: |
          sum without (class, outcome) (rate(sojourn_jobs_total{outcome!="abandoned"}[5m]))

      - record: instance:sojourn_wait_saved:ratio
        expr: |
          1 - sojourn_replay_wait_mean_seconds{plan="current"}
          / ignoring (plan) (sojourn_replay_wait_mean_seconds{plan="fcfs"} > 0)

  - name: sojourn.late
    rules:
      # The share of requests that may be late. Set it to your own objective.
      - record: sojourn:late_budget:ratio
        expr: vector(0.01)

      - record: job:sojourn_late_per_timed:ratio_rate5m
        expr: |
          sum by (job, dispatcher) (rate(sojourn_late_jobs_total[5m]))
          / (sum by (job, dispatcher) (rate(sojourn_timed_jobs_total[5m])) > 0)

      - record: job:sojourn_late_per_timed:ratio_rate30m
        expr: |
          sum by (job, dispatcher) (rate(sojourn_late_jobs_total[30m]))
          / (sum by (job, dispatcher) (rate(sojourn_timed_jobs_total[30m])) > 0)

      - record: job:sojourn_late_per_timed:ratio_rate1h
        expr: |
          sum by (job, dispatcher) (rate(sojourn_late_jobs_total[1h]))
          / (sum by (job, dispatcher) (rate(sojourn_timed_jobs_total[1h])) > 0)

      - record: job:sojourn_late_per_timed:ratio_rate6h
        expr: |
          sum by (job, dispatcher) (rate(sojourn_late_jobs_total[6h]))
          / (sum by (job, dispatcher) (rate(sojourn_timed_jobs_total[6h])) > 0)

      # The long window shows that much of the budget is gone: 2% of 30 days' in an hour, or 5% in
      # six. The short one shows that it is still going, so the alert ends soon after the trouble.
      - alert: SojournLateFastBurn
        expr: |
          job:sojourn_late_per_timed:ratio_rate1h > 14.4 * scalar(sojourn:late_budget:ratio)
          and job:sojourn_late_per_timed:ratio_rate5m > 14.4 * scalar(sojourn:late_budget:ratio)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.job }}{{ with $labels.dispatcher }} ({{ . }}){{ end }} was late for
            {{ $value | humanizePercentage }} of requests in the last hour.
          description: A month's budget of late answers goes in about two days or less. Add capacity.

      - alert: SojournLateSlowBurn
        expr: |
          job:sojourn_late_per_timed:ratio_rate6h > 6 * scalar(sojourn:late_budget:ratio)
          and job:sojourn_late_per_timed:ratio_rate30m > 6 * scalar(sojourn:late_budget:ratio)
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.job }}{{ with $labels.dispatcher }} ({{ . }}){{ end }} was late for
            {{ $value | humanizePercentage }} of requests in the last 6 hours.
          description: A month's budget of late answers goes in five days or less. Add capacity.

  - name: sojourn.alerts
    rules:
      # Whatever its job is called, a target that has exported sojourn's metrics is one of ours.
      - alert: SojournDown
        expr: up == 0 and on (job, instance) last_over_time(sojourn_slots[1d])
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          description: Check that the process runs and that its admin port can be reached.

      - alert: SojournStalled
        expr: sojourn_queue_depth > 0 and instance:sojourn_served:rate5m == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Requests wait on {{ $labels.instance }}, and none has finished in 10 minutes."
          description: Every slot is held by work that does not end. Check the upstream.

      - alert: SojournFailing
        expr: job:sojourn_failures_per_request:ratio_rate5m > 0.05
        for: 6m  # longer than the window, so that one bad minute wakes no one
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }} fails {{ $value | humanizePercentage }} of requests."
          description: The status page says which routes, and whether an upstream is the cause.

      # These two gauges dip as requests time out, and a route can drop off the list for a moment.
      - alert: SojournSlotsStuck
        expr: max_over_time(sojourn_slots_stuck[1m]) / sojourn_slots >= 0.25
        for: 3m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the slots on {{ $labels.instance }} are stuck."
          description: The status page names the route. Check what it depends on.

      - alert: SojournRouteStarving
        expr: max by (job, dispatcher, route) (max_over_time(sojourn_route_starving[1m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: '{{ or $labels.route "A route" }} of {{ $labels.job }} is starving.'
          description: Few of its requests are served. Add capacity, or give it a class with a reserve.

      - alert: SojournUpstreamDown
        expr: sojourn_proxy_upstream_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $labels.upstream }}."
          description: The upstream refuses connections or fails its health check.

      - alert: SojournRedisDown
        expr: sojourn_redis_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis."
          description: It runs on its own share of the slots, and cannot borrow idle ones.

      - alert: SojournRefusing
        expr: job:sojourn_refusals_per_request:ratio_rate5m > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} refuses {{ $value | humanizePercentage }} of requests."
          description: Add capacity, or raise max_queue or the timeout if callers can wait longer.

      - alert: SojournOverloaded
        # In a dry run the slots limit nothing.
        expr: job:sojourn_load:ratio > 1 unless min by (job, dispatcher) (sojourn_dry_run) == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} is at {{ $value | humanizePercentage }} of its capacity."
          description: No order can keep waits from growing. Add capacity.

      - alert: SojournControllerFailing
        expr: |
          sum without (action) (increase(sojourn_decisions_total{action="failed"}[15m])) > 0
          unless
          sum without (action) (increase(sojourn_decisions_total{action!="failed"}[15m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The controller on {{ $labels.instance }} fails every round."
          description: The last good plan keeps serving. The log and the status page give the cause.

      # An idle instance keeps its last verdict, so it needs traffic too.
      - alert: SojournTargetUnreachable
        expr: sojourn_target_unreachable == 1 and instance:sojourn_served:rate5m > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "No plan meets the target on {{ $labels.instance }}."
          description: Add capacity or relax the target. The status page says what is reachable.
