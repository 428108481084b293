{{- if eq .Values.gateway "envoy-gateway" -}}
{{- $name := include "cachew.name" . -}}
{{- range .Values.envoyGateway.inPlace }}
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
{{ include "cachew.metadata" (list $ (print $name "-from-" .namespace) $.Release.Namespace) }}
spec:
  from:
    - { group: gateway.networking.k8s.io, kind: HTTPRoute, namespace: {{ toYaml .namespace }} }
    - { group: gateway.envoyproxy.io, kind: EnvoyExtensionPolicy, namespace: {{ toYaml .namespace }} }
  to:
    - { group: "", kind: Service, name: {{ $name }} }
---
{{- /* In the cache's own namespace, prefix.yaml has the plain name. */}}
{{- $own := eq .namespace $.Release.Namespace | ternary (print $name "-in-place") $name }}
{{ include "cachew.envoyGateway.filter" (merge (dict "name" $own) . (dict "root" $)) }}
{{- end }}
{{- end }}
