apiVersion: 1
providers:
  - name: sigstream
    type: file
    options:
      path: /etc/grafana/dashboards
