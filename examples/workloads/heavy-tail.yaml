# Downloads on one link: most are tiny, and a few carry much of the load.
version: 1
load: 0.8
sizes:
  kind: bounded-pareto
  alpha: 1.2
  low: 2ms
  high: 10s
