{{- define "cachew.istio.gatewayLabels" -}}
{{ .Values.istio.gatewayLabels | default (dict "istio" "ingressgateway") | toYaml }}
{{- end }}

{{/* (root, name, namespace, context). The head of an EnvoyFilter. */}}
{{- define "cachew.istio.envoyFilter" -}}
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
{{ include "cachew.metadata" (initial .) }}
spec:
  # Applied after your own EnvoyFilters, so that the hook stays last and the stream route first.
  priority: 100
  {{- if eq (last .) "GATEWAY" }}
  workloadSelector:
    labels: {{- include "cachew.istio.gatewayLabels" (first .) | nindent 6 }}
  {{- end }}
{{- end }}

{{/* (root, context). Adds the filter, turned off. */}}
{{- define "cachew.istio.filterPatches" -}}
{{- $root := first . -}}
{{- $context := index . 1 -}}
{{- $name := include "cachew.name" $root -}}
# Last before the router. Without subFilter it would go first, and callers whom an AuthorizationPolicy denies
# would get hits.
- applyTo: HTTP_FILTER
  match:
    context: {{ $context }}
    listener:
      {{- if ne $context "GATEWAY" }}
      portNumber: 80
      {{- end }}
      filterChain:
        filter:
          name: envoy.filters.network.http_connection_manager
          subFilter: { name: envoy.filters.http.router }
  patch:
    operation: INSERT_BEFORE
    value:
      name: {{ $name }}
      disabled: true
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
        grpc_service:
          envoy_grpc:
            cluster_name: outbound|9001||{{ include "cachew.serviceHost" (list $root $name) }}
            authority: cachew
        processing_mode: { request_header_mode: SEND, response_header_mode: SKIP }
        allow_mode_override: true
        message_timeout: 5s
        # While the service is down, requests get 500. With true, they follow their own routes with no policy.
        failure_mode_allow: {{ $root.Values.failOpen }}
        request_attributes:
          [source.address, request.protocol, xds.route_name, xds.cluster_name, connection.uri_san_peer_certificate]
- applyTo: NETWORK_FILTER
  match:
    context: {{ $context }}
    listener:
      {{- if ne $context "GATEWAY" }}
      portNumber: 80
      {{- end }}
      filterChain:
        filter: { name: envoy.filters.network.http_connection_manager }
  patch:
    operation: MERGE
    value:
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
        {{- if eq $context "GATEWAY" }}
        # Envoy buffers up to a stream's window for each slow client, and the default is 16 MiB or more.
        # This holds for every host of the gateway. Drop it if you already set smaller windows.
        http2_protocol_options:
          initial_stream_window_size: 1048576
          initial_connection_window_size: 4194304
        {{- end }}
        # Only the hook may set the headers that choose the stream route.
        early_header_mutation_extensions:
          - name: cachew
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
              mutations:
                - remove_on_match:
                    key_matcher: { prefix: x-cachew- }
{{- end }}

{{/* (root, context, host) */}}
{{- define "cachew.istio.hostPatches" -}}
{{- $root := first . -}}
{{- $context := index . 1 -}}
{{- $name := include "cachew.name" $root -}}
{{- $host := last . -}}
# Turns the filter on for this host.
- applyTo: VIRTUAL_HOST
  match:
    context: {{ $context }}
    routeConfiguration:
      vhost: { domainName: {{ toYaml $host }} }
  patch:
    operation: MERGE
    value:
      typed_per_filter_config:
        {{ $name }}:
          "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute
          overrides: {}
# NTLM and Negotiate sign in a connection that others then use. This refuses them if the filter fails open.
- applyTo: HTTP_ROUTE
  match:
    context: {{ $context }}
    routeConfiguration:
      vhost: { domainName: {{ toYaml $host }} }
  patch:
    operation: INSERT_FIRST
    value:
      name: cachew-connection-login
      match:
        prefix: /
        headers:
          - name: authorization
            string_match:
              safe_regex: { regex: '(?i)\C*(^|,)\s*(ntlm|negotiate|kerberos|nego2)\C*' }
      direct_response:
        status: 403
        body:
          inline_string: {{ include "cachew.connectionLoginText" . }}
# The route for large hits and misses, ahead of the host's own.
- applyTo: HTTP_ROUTE
  match:
    context: {{ $context }}
    routeConfiguration:
      vhost: { domainName: {{ toYaml $host }} }
  patch:
    operation: INSERT_FIRST
    value:
      name: cachew-stream
      match:
        prefix: /
        headers:
          - name: x-cachew-route
            string_match: { exact: stream }
      route:
        cluster: outbound|9002||{{ include "cachew.serviceHost" (list $root $name) }}
        timeout: 0s
        hash_policy:
          - header: { header_name: x-cachew-key }
        retry_policy:
          retry_on: connect-failure,reset-before-request
          num_retries: 2
          host_selection_retry_max_attempts: 30
          retry_host_predicate:
            - name: envoy.retry_host_predicates.previous_hosts
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
{{- end }}
