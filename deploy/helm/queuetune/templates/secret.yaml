{{- if not .Values.existingSecret }}
{{- $name := include "queuetune.name" . }}
{{- $old := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "queuetune.selector" (list . "service") | nindent 4 }}
data:
  {{- range list "token" "service-password" "queue-password" }}
  {{ . }}: {{ get $old . | default (randAlphaNum 32 | b64enc) | quote }}
  {{- end }}
{{- end }}
