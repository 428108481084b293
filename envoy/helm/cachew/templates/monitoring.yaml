{{- $name := include "cachew.name" . -}}
{{- $monitoring := .Values.monitoring -}}
{{- if $monitoring.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "cachew.metadata" (list . $name .Release.Namespace $monitoring.serviceMonitor.labels) }}
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: {{ $name }}, app.kubernetes.io/component: service }
  endpoints:
    - port: http-stream
      interval: {{ $monitoring.serviceMonitor.interval }}
      {{- if eq .Values.gateway "istio" }}
      # The sidecar serves the service's metrics with its own, on a port that needs no mutual TLS.
      path: /stats/prometheus
      relabelings:
        - { action: replace, sourceLabels: [__address__], regex: "(.+):9002", replacement: "${1}:15020", targetLabel: __address__ }
      {{- else }}
      path: /metrics
      {{- end }}
{{- end }}
{{- if $monitoring.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "cachew.metadata" (list . $name .Release.Namespace $monitoring.alerts.labels) }}
spec: {{- .Files.Get "files/alerts.yaml" | trim | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "cachew.metadata" (list . (print $name "-dashboard") .Release.Namespace ($monitoring.dashboard.labels | default (dict "grafana_dashboard" "1"))) }}
data:
  cachew.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
