{{- if eq .Values.gateway "istio" -}}
{{- $name := include "cachew.name" . -}}
{{- range .Values.istio.sidecars }}
---
# A hit never reaches the origin's sidecar, and a miss reaches it under the cache's identity, so an AuthorizationPolicy
# on the origin does not hold for these pods. Read "Sidecars" in docs/istio.md first.
{{ include "cachew.istio.envoyFilter" (list $ $name .namespace "SIDECAR_OUTBOUND") }}
  configPatches:
    {{- include "cachew.istio.filterPatches" (list $ "SIDECAR_OUTBOUND") | nindent 4 }}
    {{- range .hosts }}
    {{- include "cachew.istio.hostPatches" (list $ "SIDECAR_OUTBOUND" .) | nindent 4 }}
    {{- end }}
---
{{ include "cachew.replicasPolicy" (list $ (print $name "-from-" ($.Kustomize | empty | ternary "sidecars-" "") .namespace)) }}
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ toYaml .namespace }} }
      ports: [{ port: 9001 }, { port: 9002 }]
{{- end }}
{{- end }}
