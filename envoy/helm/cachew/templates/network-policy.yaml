{{- $name := include "cachew.name" . -}}
# The hook believes whatever its caller says of a request, so only Envoy may reach it.
# Istio and Envoy Gateway each add a policy for their own Envoy.
{{ include "cachew.replicasPolicy" (list . $name) }}
  ingress:
    # An Envoy in this namespace.
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: envoy }
        {{- with .Values.trustedEnvoys }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      ports: [{ port: 9001 }, { port: 9002 }]
    # With no ticket, the stream port serves only the probes and /metrics.
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ toYaml .Values.monitoring.namespace }} }
      ports: [{ port: 9002 }]
{{- if include "cachew.hasOwnRedis" . }}
---
# Redis holds private repositories, and the grants that guard them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "cachew.metadata" (list . (include "cachew.partName" (list . "redis")) .Release.Namespace) }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: {{ $name }}-redis }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: {{ $name }} }
      ports: [{ port: 6379 }]
{{- end }}
