# A batch client that sends for two seconds and rests for three. Sizes were measured.
version: 1
slots: 2
rate: 20
arrivals: {kind: on-off, burst: 2s, calm: 3s}
sizes:
  kind: empirical
  values: [0.005, 0.02, 0.1, 0.6]
  shares: [50, 30, 15, 5]
