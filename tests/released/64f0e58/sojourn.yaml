version: 1
slots: 2
state: state.jsonl
classes:
  health: {match: /healthz, bypass: true}
  reports: {match: "GET /reports/*", timeout: 30s}
proxy:
  access_log: access.log
