{{- $name := include "queuetune.name" . }}
{{- $selector := include "queuetune.selector" (list . "service") }}
{{- $isFleet := .Values.nats.url }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- $selector | nindent 4 }}
data:
  queuetune.toml: {{ include "queuetune.config" . | quote }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- $selector | nindent 4 }}
spec:
  selector: {{- $selector | nindent 4 }}
  ports: [{name: http, port: 9817}]
---
apiVersion: apps/v1
kind: {{ if $isFleet }}Deployment{{ else }}StatefulSet{{ end }}
metadata:
  name: {{ $name }}
  labels: {{- $selector | nindent 4 }}
spec:
  {{- if $isFleet }}
  replicas: {{ .Values.nats.workers }}
  # An old worker may be unable to read a new one's checkpoints.
  strategy: {type: Recreate}
  {{- else }}
  replicas: 1
  serviceName: {{ $name }}
  # Otherwise a pod that a bad config keeps from starting would not be replaced.
  podManagementPolicy: Parallel
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: {{ .Values.state.size }}}}
        {{- with .Values.state.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
  {{- end }}
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      annotations:
        checksum/config: {{ include "queuetune.config" . | sha256sum | quote }}
    spec:
      {{- include "queuetune.pod" (list . 10001) | nindent 6 }}
      {{- if $isFleet }}
      initContainers:
        - name: setup
          args: [setup, {{ printf "--broker=%s" .Values.nats.url | quote }}]
          {{- include "queuetune.container" . | nindent 10 }}
      {{- end }}
      containers:
        - name: queuetune
          args:
            - serve
            - --config=/etc/queuetune/queuetune.toml
            - {{ printf "--broker=%s" (include "queuetune.broker" .) | quote }}
            - --metrics-host=0.0.0.0
            - --metrics-port=9817
            - {{ printf "--allowed-hosts=%s" (include "queuetune.hosts" .) | quote }}
            {{- if not $isFleet }}
            - --state=/var/lib/queuetune
            {{- end }}
          {{- include "queuetune.container" . | nindent 10 }}
          ports: [{name: http, containerPort: 9817}]
          # A fleet's worker compiles before it listens.
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 150}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
      volumes:
        - {name: config, configMap: {name: {{ $name }}}}
        - {name: tmp, emptyDir: {}}
        {{- if $isFleet }}
        - {name: state, emptyDir: {}}
        {{- end }}
