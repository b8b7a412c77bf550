apiVersion: 1
providers:
  - name: redy
    type: file
    options:
      path: /etc/grafana/dashboards
