# sojourn proxy --config examples/sidecar.yaml
version: 1
slots: 12          # requests at the upstreams at once, in all
max_queue: 2000
timeout: 30s       # the longest wait for a slot

classes:           # the first match wins
  health:
    match: GET /health
    bypass: true
  batch:
    match: [/export/*, /reports/*]
    slope: 0.1     # its waiting counts a tenth as much, and it is shed first
    timeout: 5m

proxy:
  listen: 127.0.0.1:8080
  admin: 127.0.0.1:8081
  upstream:
    - url: http://127.0.0.1:8000
      slots: 8
    - url: http://127.0.0.1:8001
      slots: 4
  health_path: /health
  access_log: "-"  # standard output
