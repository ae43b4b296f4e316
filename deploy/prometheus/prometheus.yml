global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: vos
    # Compose gives the service's name one address for each worker, so scaling needs no edit here.
    dns_sd_configs:
      - names: [worker, api]
        type: A
        port: 9464
        refresh_interval: 5s
