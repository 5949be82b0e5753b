version: 1
slots: 2
state: state.jsonl
target: {within: 400ms}
controller: {interval: 1s}
body: {learn: true}
classes:
  health: {match: /healthz, bypass: true}
  reports: {match: "GET /reports/*", timeout: 30s, within: 2s}
proxy:
  access_log: access.log
  flow: X-Tenant
  within_header: X-Within
