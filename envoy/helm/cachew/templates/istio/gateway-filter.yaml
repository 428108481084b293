{{- if and (eq .Values.gateway "istio") (or .Values.host .Values.istio.inPlace) -}}
{{ include "cachew.istio.envoyFilter" (list . (include "cachew.name" .) .Values.istio.gatewayNamespace "GATEWAY") }}
  configPatches:
    {{- include "cachew.istio.filterPatches" (list . "GATEWAY") | nindent 4 }}
{{- end }}
