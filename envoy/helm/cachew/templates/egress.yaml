{{- if .Values.egress.enabled -}}
{{- $name := print (include "cachew.name" .) "-egress" -}}
{{ include "cachew.envoy" (dict "root" . "name" $name "replicas" .Values.egress.replicas "egress" true "ports" (dict "tls" 8443)) }}
---
apiVersion: v1
kind: Service
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
spec:
  selector: { app.kubernetes.io/instance: {{ $name }} }
  ports:
    - { name: tls, port: 443, targetPort: tls }
{{- end }}
