{{- if and (eq .Values.gateway "istio") (include "cachew.hasProxyStrategy" .) -}}
{{- $name := include "cachew.name" . -}}
# The egress and the proxy have no sidecar, so a mesh that requires mutual TLS would shut them out. NetworkPolicies
# still guard these ports.
apiVersion: security.istio.io/v1
kind: PeerAuthentication
{{ include "cachew.metadata" (list . (print $name "-from-egress") .Release.Namespace) }}
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: {{ $name }} }
  portLevelMtls:
    "9001": { mode: PERMISSIVE }
    "9002": { mode: PERMISSIVE }
{{- end }}
