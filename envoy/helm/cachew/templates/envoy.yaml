{{- if include "cachew.hasOwnEnvoy" . -}}
{{- $name := print (include "cachew.name" .) "-envoy" -}}
{{- $service := .Values.envoy.service -}}
{{- $tls := include "cachew.ownEnvoyHasTls" . -}}
{{- $ports := dict -}}
{{- if $service.plain }}{{ $_ := set $ports "http" 8080 }}{{ end -}}
{{- if $tls }}{{ $_ := set $ports "tls" 8443 }}{{ end -}}
{{- if not $ports }}{{ fail "envoy.service.plain is false, which leaves no port without tlsSecret, or beside a mesh" }}{{ end -}}
{{ include "cachew.envoy" (dict "root" . "name" $name "replicas" .Values.envoy.replicas "ports" $ports) }}
---
apiVersion: v1
kind: Service
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
  {{- with $service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $service.type }}
  {{- if ne $service.type "ClusterIP" }}
  # Otherwise the NetworkPolicy and the cache's policy would see a node's address, and not the client's.
  externalTrafficPolicy: Local
  {{- end }}
  selector: { app.kubernetes.io/instance: {{ $name }} }
  ports:
    {{- if $service.plain }}
    # As TCP, so that a client's sidecar leaves a CONNECT alone.
    - { name: http, port: 8080, targetPort: http, appProtocol: tcp }
    {{- end }}
    {{- if $tls }}
    - { name: tls, port: 443, targetPort: tls }
    {{- end }}
{{- end }}
