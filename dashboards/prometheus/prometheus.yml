global:
  scrape_interval: 5s  # the same as timeInterval in Grafana's data source
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: sojourn
    static_configs:
      - targets: ["sojourn:8081"]
