{{/* A StatefulSet adds to its name, and the whole may have 63 characters. */}}
{{- define "queuetune.name" -}}
{{- $name := ternary .Release.Name (printf "%s-queuetune" .Release.Name) (contains "queuetune" .Release.Name) -}}
{{- $name | trunc 50 | trimSuffix "-" -}}
{{- end }}

{{/* Takes the root and a component. */}}
{{- define "queuetune.selector" -}}
app.kubernetes.io/name: queuetune
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "queuetune.secret" -}}
{{ .Values.existingSecret | default (include "queuetune.name" .) }}
{{- end }}

{{- define "queuetune.broker" -}}
{{ .Values.nats.url | default (printf "mqtt://%s-broker.%s.svc:1883" (include "queuetune.name" .) .Release.Namespace) }}
{{- end }}

{{/* The names by which the cluster reaches the Service, and those that the user adds. */}}
{{- define "queuetune.hosts" -}}
{{- $name := include "queuetune.name" . -}}
{{- $full := printf "%s.%s" $name .Release.Namespace -}}
{{- $own := list $name $full (printf "%s.svc" $full) (printf "%s.svc.cluster.local" $full) -}}
{{- concat $own .Values.allowedHosts | join "," -}}
{{- end }}

{{- define "queuetune.config" -}}
{{- $defaults := deepCopy .Values.defaults }}
{{- if ne (toString .Values.dropCost) "" }}
{{- if hasKey $defaults "drop_cost" }}{{ fail "give dropCost or defaults.drop_cost, not both" }}{{ end }}
{{- $_ := set $defaults "drop_cost" .Values.dropCost }}
{{- end }}
{{- toToml (dict "defaults" $defaults "queues" .Values.queues) }}
{{- end }}

{{/* What every pod has, for the restricted profile. Takes the root and a user's id. */}}
{{- define "queuetune.pod" -}}
{{- $values := (first .).Values -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: {{ last . }}
  runAsGroup: {{ last . }}
  fsGroup: {{ last . }}
  seccompProfile: {type: RuntimeDefault}
imagePullSecrets: {{ toJson $values.imagePullSecrets }}
nodeSelector: {{ toJson $values.nodeSelector }}
tolerations: {{ toJson $values.tolerations }}
affinity: {{ toJson $values.affinity }}
{{- end }}

{{- define "queuetune.restricted" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* What the containers of our own image share. */}}
{{- define "queuetune.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
resources: {{ toJson .Values.resources }}
{{ include "queuetune.restricted" . }}
env:
  - name: QUEUETUNE_TOKEN
    valueFrom: {secretKeyRef: {name: {{ include "queuetune.secret" . | quote }}, key: token}}
  {{- if not .Values.nats.url }}
  - {name: QUEUETUNE_USERNAME, value: queuetune}
  - name: QUEUETUNE_PASSWORD
    valueFrom: {secretKeyRef: {name: {{ include "queuetune.secret" . | quote }}, key: service-password}}
  {{- else if .Values.nats.passwordSecret }}
  - {name: QUEUETUNE_USERNAME, value: {{ .Values.nats.username | quote }}}
  - name: QUEUETUNE_PASSWORD
    valueFrom: {secretKeyRef: {name: {{ .Values.nats.passwordSecret | quote }}, key: password}}
  {{- end }}
volumeMounts:
  - {name: config, mountPath: /etc/queuetune, readOnly: true}
  - {name: state, mountPath: /var/lib/queuetune}
  - {name: tmp, mountPath: /tmp}
{{- end }}
