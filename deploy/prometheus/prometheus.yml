global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: redy
    static_configs:
      - targets: ["node-1:9473", "node-2:9473", "node-3:9473", "node-4:9473", "node-5:9473"]
    # One address for each replica.
    dns_sd_configs:
      - names: [listener]
        type: A
        port: 9473
        refresh_interval: 10s
