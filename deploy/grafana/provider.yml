apiVersion: 1
providers:
  - {name: queuetune, type: file, options: {path: /etc/grafana/dashboards}}
