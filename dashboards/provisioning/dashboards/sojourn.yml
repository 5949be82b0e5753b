apiVersion: 1

providers:
  - name: sojourn
    type: file
    folder: sojourn
    options:
      path: /etc/grafana/dashboards/sojourn
