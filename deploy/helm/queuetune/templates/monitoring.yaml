{{- $name := include "queuetune.name" . }}
{{- $selector := include "queuetune.selector" (list . "service") }}
{{- $labels := merge (fromYaml $selector) .Values.monitoring.labels }}
{{- if .Values.monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  labels: {{ toJson $labels }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  endpoints: [{port: http, interval: 15s}]
{{- end }}
{{- if .Values.monitoring.rules }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  labels: {{ toJson $labels }}
spec: {{- .Files.Get "monitoring/rules.yml" | required "monitoring/rules.yml is empty" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  labels: {{ merge (dict "grafana_dashboard" "1") $labels | toJson }}
data:
  queuetune.json: {{ .Files.Get "monitoring/dashboard.json" | toJson }}
{{- end }}
