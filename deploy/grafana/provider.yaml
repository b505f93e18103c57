apiVersion: 1
providers:
  - name: spdstream
    type: file
    options:
      path: /etc/grafana/dashboards
