# Calm for a minute, then three times as busy for ten seconds, which is more than the slots can do.
version: 1
slots: 4
load: 0.6
arrivals:
  kind: bursty
  burst: 10s
  calm: 60s
  ratio: 3
sizes:
  kind: hyperexponential
  means: [20ms, 400ms]
  shares: [9, 1]
