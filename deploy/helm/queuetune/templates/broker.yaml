{{- if not .Values.nats.url }}
{{- $name := printf "%s-broker" (include "queuetune.name" .) }}
{{- $selector := include "queuetune.selector" (list . "broker") }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- $selector | nindent 4 }}
data: {{- (.Files.Glob "mosquitto/*").AsConfig | nindent 2 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- $selector | nindent 4 }}
spec:
  selector: {{- $selector | nindent 4 }}
  ports: [{name: mqtt, port: 1883}]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{- $selector | nindent 4 }}
spec:
  replicas: 1
  # Two at once would part the queues from the service.
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      annotations:
        checksum/config: {{ (.Files.Glob "mosquitto/*").AsConfig | sha256sum | quote }}
    spec:
      {{- include "queuetune.pod" (list . 1883) | nindent 6 }}
      containers:
        - name: mosquitto
          image: {{ .Values.broker.image | quote }}
          command: [sh, /etc/mosquitto/start.sh]
          env:
            {{- range list "service" "queue" }}
            - name: {{ upper . }}_PASSWORD
              valueFrom: {secretKeyRef: {name: {{ include "queuetune.secret" $ | quote }}, key: {{ . }}-password}}
            {{- end }}
          resources: {{ toJson .Values.broker.resources }}
          {{- include "queuetune.restricted" . | nindent 10 }}
          ports: [{name: mqtt, containerPort: 1883}]
          livenessProbe: {tcpSocket: {port: mqtt}, periodSeconds: 30}
          readinessProbe: {tcpSocket: {port: mqtt}}
          volumeMounts:
            - {name: config, mountPath: /etc/mosquitto, readOnly: true}
            - {name: data, mountPath: /mosquitto/data}
            - {name: tmp, mountPath: /tmp}  # mosquitto_passwd writes there.
      volumes:
        - {name: config, configMap: {name: {{ $name }}}}
        - {name: data, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
{{- end }}
