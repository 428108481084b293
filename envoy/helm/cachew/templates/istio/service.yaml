{{- if eq .Values.gateway "istio" -}}
{{- $name := include "cachew.name" . -}}
apiVersion: networking.istio.io/v1
kind: DestinationRule
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
spec:
  host: {{ include "cachew.serviceHost" (list . $name) }}
  trafficPolicy:
    portLevelSettings:
      # Envoy resets every ext_proc stream, and Node drops a connection after about 1,000 resets.
      - port: { number: 9001 }
        connectionPool:
          http: { maxRequestsPerConnection: 900 }
      # One repository goes to one replica, which fetches each pack once.
      - port: { number: 9002 }
        loadBalancer:
          consistentHash: { httpHeaderName: x-cachew-key }
---
# The service's own sidecar passes those resets on, so it needs the same limit.
apiVersion: networking.istio.io/v1
kind: Sidecar
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
spec:
  workloadSelector:
    labels: { app.kubernetes.io/name: {{ $name }} }
  inboundConnectionPool:
    http: { maxRequestsPerConnection: 900 }
---
{{ include "cachew.replicasPolicy" (list . (print $name "-from-istio")) }}
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ toYaml .Values.istio.gatewayNamespace }} }
          podSelector:
            matchLabels: {{- include "cachew.istio.gatewayLabels" . | nindent 14 }}
      ports: [{ port: 9001 }, { port: 9002 }]
    # Istio merges the service's metrics with its sidecar's, on this port.
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ toYaml .Values.monitoring.namespace }} }
      ports: [{ port: 15020 }]
{{- end }}
