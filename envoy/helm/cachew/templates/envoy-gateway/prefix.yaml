{{- if and (eq .Values.gateway "envoy-gateway") .Values.host -}}
{{- $name := include "cachew.name" . -}}
{{- $namespace := .Release.Namespace -}}
{{- $routes := list $name -}}
# A path with no route never reaches the hook. The hook takes whatever comes here, unless it is down.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
{{ include "cachew.metadata" (list . $name $namespace) }}
spec:
  parentRefs: [{{ include "cachew.envoyGateway.parent" . }}]
  hostnames: [{{ toYaml .Values.host }}]
  rules:
    - filters:
        - type: ExtensionRef
          extensionRef: { group: gateway.envoyproxy.io, kind: HTTPRouteFilter, name: {{ $name }}-down }
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: HTTPRouteFilter
{{ include "cachew.metadata" (list . (print $name "-down") $namespace) }}
spec:
  directResponse:
    statusCode: 503
    contentType: text/plain
    body: { type: Inline, inline: {{ include "cachew.downText" . }} }
{{- range $origin := include "cachew.directRoutes" . | fromJsonArray }}
{{- $route := include "cachew.partName" (list $ .name) }}
{{- $routes = append $routes $route }}
---
# Clones take this only if the filter fails open. Envoy Gateway names its routes itself, so the hook cannot tell that
# this one strips the prefix, and the service fetches from the origin. Do not list it in the origin's `routes`.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
{{ include "cachew.metadata" (list $ $route $namespace) }}
spec:
  parentRefs: [{{ include "cachew.envoyGateway.parent" $ }}]
  hostnames: [{{ toYaml $.Values.host }}]
  rules:
    {{- range .prefixes }}
    - matches: [{ path: { type: PathPrefix, value: /{{ . }} } }]
      filters:
        - type: URLRewrite
          urlRewrite:
            hostname: {{ $origin.host }}
            path: { type: ReplacePrefixMatch, replacePrefixMatch: / }
      backendRefs: [{ group: gateway.envoyproxy.io, kind: Backend, name: {{ $route }} }]
      timeouts: { request: 0s }
    {{- end }}
---
# Envoy Gateway must have been installed with config.envoyGateway.extensionApis.enableBackend=true.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: Backend
{{ include "cachew.metadata" (list $ $route $namespace) }}
spec:
  endpoints:
    - fqdn: { hostname: {{ .host }}, port: 443 }
  tls: { wellKnownCACertificates: System, sni: {{ .host }} }
{{- end }}
---
{{ include "cachew.envoyGateway.filter" (dict "root" . "name" $name "namespace" $namespace "hosts" (list .Values.host) "routes" $routes) }}
{{- end }}
