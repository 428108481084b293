{{- if eq .Values.gateway "istio" -}}
{{- range .Values.istio.inPlace }}
{{- $name := print (include "cachew.name" $) "-" ($.Kustomize | empty | ternary (print "host-" .) "git") }}
---
{{ include "cachew.istio.envoyFilter" (list $ $name $.Values.istio.gatewayNamespace "GATEWAY") }}
  configPatches:
    {{- include "cachew.istio.hostPatches" (list $ "GATEWAY" .) | nindent 4 }}
{{- end }}
{{- end }}
