apiVersion: 1
providers:
  - name: vos
    type: file
    options:
      path: /etc/grafana/dashboards
