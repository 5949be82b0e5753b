# docker compose -f dashboards/compose.yml up --build
# The service is on port 8080, the status page on 8081, and Grafana on 3000.
name: sojourn

services:
  app:  # a stand-in: put your own service here
    image: python:3.12-slim
    command: [python, -m, http.server, "8000", --directory, /usr/local/lib/python3.12]

  sojourn:
    build:
      context: ..
      dockerfile: dashboards/Dockerfile
    command:
      - proxy
      - --upstream=http://app:8000
      - --slots=4
      - --listen=0.0.0.0:8080
      - --admin=0.0.0.0:8081
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
    depends_on: [app]
    stop_grace_period: 35s  # the proxy drains for up to 30 s

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus:/etc/prometheus:ro

  grafana:
    image: grafana/grafana:12.2.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/sojourn/sojourn-overview.json
    volumes:
      - ./provisioning:/etc/grafana/provisioning:ro
      - ./grafana:/etc/grafana/dashboards/sojourn:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
