apiVersion: v1
kind: ConfigMap
{{ include "cachew.metadata" (list . (include "cachew.name" .) .Release.Namespace) }}
data: {{- include "cachew.configFiles" . | nindent 2 }}
