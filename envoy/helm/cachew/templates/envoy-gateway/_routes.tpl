{{- define "cachew.envoyGateway.parent" -}}
{{- $own := dict "name" (include "cachew.partName" (list . "gateway")) "namespace" .Release.Namespace -}}
{{- with .Values.envoyGateway.existing | default $own -}}
{ name: {{ toYaml .name }}, namespace: {{ toYaml .namespace }} }
{{- end -}}
{{- end }}

{{/* ({ root, name, namespace, hosts, routes }). Puts the filter on those routes, and a stream route on those hosts. */}}
{{- define "cachew.envoyGateway.filter" -}}
{{- $root := .root -}}
{{- $service := print "name: " (include "cachew.name" $root) ", namespace: " (toYaml $root.Release.Namespace) -}}
# The route for large hits and misses. Paths outrank headers, and a regular expression outranks every prefix.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
{{ include "cachew.metadata" (list $root (print .name "-stream") .namespace) }}
spec:
  parentRefs: [{{ include "cachew.envoyGateway.parent" $root }}]
  hostnames: {{ toJson .hosts }}
  rules:
    - matches:
        - path: { type: RegularExpression, value: /.* }
          headers: [{ name: x-cachew-route, value: stream }]
      backendRefs: [{ {{ $service }}, port: 9002 }]
      timeouts: { request: 0s }
    # NTLM and Negotiate sign in a connection that others then use. This refuses them if the filter fails open.
    - matches:
        - path: { type: RegularExpression, value: /.* }
          headers:
            - name: authorization
              type: RegularExpression
              value: '(?i)(.*,)?\s*(ntlm|negotiate|kerberos|nego2).*'
      filters:
        - type: ExtensionRef
          extensionRef: { group: gateway.envoyproxy.io, kind: HTTPRouteFilter, name: {{ .name }}-connection-login }
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: HTTPRouteFilter
{{ include "cachew.metadata" (list $root (print .name "-connection-login") .namespace) }}
spec:
  directResponse:
    statusCode: 403
    contentType: text/plain
    body:
      type: Inline
      inline: {{ include "cachew.connectionLoginText" . }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
{{ include "cachew.metadata" (list $root (print .name "-stream") .namespace) }}
spec:
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: HTTPRoute, name: {{ .name }}-stream }
  # One repository goes to one replica, which fetches each pack once.
  loadBalancer:
    type: ConsistentHash
    consistentHash:
      type: Headers
      headers: [{ name: x-cachew-key }]
  retry:
    numRetries: 2
    retryOn:
      triggers: [connect-failure, reset-before-request]
  # The default of 1,024 would refuse a large fleet's burst.
  circuitBreaker:
    { maxConnections: 50000, maxPendingRequests: 50000, maxParallelRequests: 50000, maxParallelRetries: 50000 }
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
{{ include "cachew.metadata" (list $root .name .namespace) }}
spec:
  # The routes that have the filter.
  targetRefs:
    {{- range .routes }}
    - { group: gateway.networking.k8s.io, kind: HTTPRoute, name: {{ toYaml . }} }
    {{- end }}
  extProc:
    - backendRefs: [{ {{ $service }}, port: 9001 }]
      backendSettings:
        circuitBreaker:
          # Envoy resets every ext_proc stream, and Node drops a connection after about 1,000 resets.
          maxRequestsPerConnection: 900
          maxPendingRequests: 50000
          maxParallelRequests: 50000
      messageTimeout: 5s
      # While the service is down, requests get 500. With true, they follow their own routes with no policy.
      failOpen: {{ $root.Values.failOpen }}
      processingMode:
        allowModeOverride: true
        request:
          attributes: [source.address, request.protocol, xds.route_name, connection.uri_san_peer_certificate]
{{- end }}
