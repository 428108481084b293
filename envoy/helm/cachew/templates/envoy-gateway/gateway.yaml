{{- $inUse := or .Values.host .Values.envoyGateway.inPlace -}}
{{- if and (eq .Values.gateway "envoy-gateway") $inUse (not .Values.envoyGateway.existing) -}}
{{- $name := include "cachew.name" . -}}
{{- $gateway := include "cachew.partName" (list . "gateway") -}}
{{- $controller := .Values.envoyGateway.namespace -}}
{{- $namespaces := list .Release.Namespace -}}
{{- range .Values.envoyGateway.inPlace }}{{ $namespaces = append $namespaces .namespace }}{{ end -}}
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
{{ include "cachew.metadata" (list . $name $controller) }}
spec:
  # By default these run after ext_proc, and a caller whom a SecurityPolicy denies would get hits.
  # geoip moves too, because rbac reads the headers that it sets.
  filterOrder:
    - { name: envoy.filters.http.wasm, before: envoy.filters.http.ext_proc }
    - { name: envoy.filters.http.dynamic_modules, before: envoy.filters.http.ext_proc }
    - { name: envoy.filters.http.geoip, before: envoy.filters.http.ext_proc }
    - { name: envoy.filters.http.rbac, before: envoy.filters.http.ext_proc }
    - { name: envoy.filters.http.local_ratelimit, before: envoy.filters.http.ext_proc }
    - { name: envoy.filters.http.ratelimit, before: envoy.filters.http.ext_proc }
---
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
{{ include "cachew.metadata" (list . $name "") }}
spec:
  controllerName: gateway.envoyproxy.io/gatewayclass-controller
  parametersRef: { group: gateway.envoyproxy.io, kind: EnvoyProxy, name: {{ $name }}, namespace: {{ toYaml $controller }} }
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
{{ include "cachew.metadata" (list . $gateway .Release.Namespace) }}
spec:
  gatewayClassName: {{ $name }}
  listeners:
    - name: https
      port: 443
      protocol: HTTPS
      tls:
        certificateRefs: [{ name: {{ toYaml .Values.tlsSecret }} }]
      allowedRoutes:
        namespaces:
          from: Selector
          selector:
            matchExpressions:
              - { key: kubernetes.io/metadata.name, operator: In, values: {{ uniq $namespaces | toJson }} }
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
spec:
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: Gateway, name: {{ $gateway }} }
  # nginx speaks HTTP/1.0 to a backend unless it is told otherwise.
  http1: { http10: {} }
  # Envoy buffers up to a stream's window for each slow client. The default, 64 KiB, is safe too, but slows a push.
  http2: { initialStreamWindowSize: 1Mi, initialConnectionWindowSize: 4Mi }
  # Only the hook may set the headers that choose the stream route, which has no SecurityPolicy.
  headers:
    earlyRequestHeaders:
      removeOnMatch:
        - { type: Prefix, value: x-cachew- }
{{- end }}
