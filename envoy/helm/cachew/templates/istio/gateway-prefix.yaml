{{- if and (eq .Values.gateway "istio") .Values.host -}}
{{- $name := include "cachew.name" . -}}
{{- $namespace := .Values.istio.gatewayNamespace -}}
{{- $direct := include "cachew.directRoutes" . | fromJsonArray -}}
apiVersion: networking.istio.io/v1
kind: Gateway
{{ include "cachew.metadata" (list . $name $namespace) }}
spec:
  selector: {{- include "cachew.istio.gatewayLabels" . | nindent 4 }}
  servers:
    - hosts: [{{ toYaml .Values.host }}]
      port: { name: https-{{ $name }}, number: 443, protocol: HTTPS }
      tls: { mode: SIMPLE, credentialName: {{ toYaml .Values.tlsSecret }} }
---
apiVersion: networking.istio.io/v1
kind: VirtualService
{{ include "cachew.metadata" (list . $name $namespace) }}
spec:
  hosts: [{{ toYaml .Values.host }}]
  gateways: [{{ $name }}]
  http:
    {{- range $direct }}
    # Clones take this if the filter fails open. Its name tells the hook that it strips the prefix and leads to that
    # origin. Leave the matches unnamed, since Istio would add their names to it.
    - name: cachew-prefix/{{ .host }}
      match:
        {{- range .prefixes }}
        - uri: { prefix: /{{ . }}/ }
        {{- end }}
      rewrite: { uri: /, authority: {{ .host }} }
      route:
        - destination:
            host: {{ .host }}
            port: { number: 80 }
    {{- end }}
    # A path with no route never reaches the hook. The hook takes whatever comes here, unless it is down.
    - name: cachew-down
      directResponse:
        status: 503
        body: { string: {{ include "cachew.downText" . }} }
{{- range $direct }}
---
# Port 80 is only its name in the mesh: the gateway connects to 443, with TLS. No other namespace sees these two.
apiVersion: networking.istio.io/v1
kind: ServiceEntry
{{ include "cachew.metadata" (list $ (print $name "-" .name) $namespace) }}
spec:
  hosts: [{{ .host }}]
  exportTo: [.]
  resolution: DNS
  ports:
    - { name: http, number: 80, targetPort: 443, protocol: HTTP }
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
{{ include "cachew.metadata" (list $ (print $name "-" .name) $namespace) }}
spec:
  host: {{ .host }}
  exportTo: [.]
  trafficPolicy:
    portLevelSettings:
      - port: { number: 80 }
        tls: { mode: SIMPLE, sni: {{ .host }}, subjectAltNames: [{{ .host }}] }
{{- end }}
---
{{ include "cachew.istio.envoyFilter" (list . (print $name "-prefix") $namespace "GATEWAY") }}
  configPatches:
    {{- include "cachew.istio.hostPatches" (list . "GATEWAY" .Values.host) | nindent 4 }}
{{- end }}
