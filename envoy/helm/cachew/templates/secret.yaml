{{- if not .Values.existingSecret -}}
{{- $name := include "cachew.name" . -}}
{{- $held := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict -}}
apiVersion: v1
kind: Secret
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
  # It stays with the volumes, whose private entries are keyed by ticket-secret.
  annotations: { helm.sh/resource-policy: keep }
# Rendered without the cluster, the values are new each time. The API server then refuses them, where it would
# otherwise let replicas start that refuse each other's tickets.
immutable: true
data:
  {{- range list "ticket-secret" "admin-token" "redis-password" }}
  {{ . }}: {{ get $held . | default (randAlphaNum 48 | b64enc) | quote }}
  {{- end }}
{{- end }}
