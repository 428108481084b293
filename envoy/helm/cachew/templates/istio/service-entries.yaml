{{- $name := include "cachew.name" . -}}
{{- range $namespace := .Values.clients.namespaces }}
{{- range $.Values.egress.hosts }}
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
{{ include "cachew.metadata" (list $ (print $name "-" (include "cachew.dashed" .)) $namespace) }}
spec:
  hosts: [{{ toYaml . }}]
  # Were it seen in the cache's namespace, the cache's own fetches would come back to it.
  exportTo: ["."]
  location: MESH_EXTERNAL
  ports:
    - { name: tls, number: 443, protocol: TLS }
  resolution: DNS
  endpoints:
    - address: {{ include "cachew.serviceHost" (list $ (print $name "-egress")) }}
{{- end }}
{{- end }}
