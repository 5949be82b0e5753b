# Eight workers, lognormal service times, and sizes that are predicted to within a factor of two.
version: 1
slots: 8
load: 0.9
sizes:
  kind: lognormal
  mean: 80ms
  sigma: 1.2
prediction_error: 0.5
