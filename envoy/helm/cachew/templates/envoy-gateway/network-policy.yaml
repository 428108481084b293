{{- if eq .Values.gateway "envoy-gateway" -}}
{{ include "cachew.replicasPolicy" (list . (print (include "cachew.name" .) "-from-envoy-gateway")) }}
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ toYaml .Values.envoyGateway.namespace }} }
          podSelector:
            matchLabels: { app.kubernetes.io/name: envoy, app.kubernetes.io/managed-by: envoy-gateway }
      ports: [{ port: 9001 }, { port: 9002 }]
{{- end }}
