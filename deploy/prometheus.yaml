# For compose.yaml. The rules and the dashboard tell services apart by the label `job`.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: streamhsmm
    dns_sd_configs:
      - names: [worker, refit]
        type: A
        port: 9464
  - job_name: paging
    static_configs:
      - targets: ["notify:9464", "watch:9464", "watch:9465"]
