# Rendered from ../helm by `npm run manifests`, which overwrites edits.
# Adds the filter to the ingress gateway, turned off. gateway-in-place.yaml and gateway-prefix.yaml turn it on.

apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: cachew
  namespace: istio-system
spec:
  # Applied after your own EnvoyFilters, so that the hook stays last and the stream route first.
  priority: 100
  workloadSelector:
    labels:
      istio: ingressgateway
  configPatches:
    # Last before the router. Without subFilter it would go first, and callers whom an AuthorizationPolicy denies
    # would get hits.
    - applyTo: HTTP_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: { name: envoy.filters.http.router }
      patch:
        operation: INSERT_BEFORE
        value:
          name: cachew
          disabled: true
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
            grpc_service:
              envoy_grpc:
                cluster_name: outbound|9001||cachew.cachew.svc.cluster.local
                authority: cachew
            processing_mode: { request_header_mode: SEND, response_header_mode: SKIP }
            allow_mode_override: true
            message_timeout: 5s
            # While the service is down, requests get 500. With true, they follow their own routes with no policy.
            failure_mode_allow: false
            request_attributes:
              [source.address, request.protocol, xds.route_name, xds.cluster_name, connection.uri_san_peer_certificate]
    - applyTo: NETWORK_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter: { name: envoy.filters.network.http_connection_manager }
      patch:
        operation: MERGE
        value:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
            # Envoy buffers up to a stream's window for each slow client, and the default is 16 MiB or more.
            # This holds for every host of the gateway. Drop it if you already set smaller windows.
            http2_protocol_options:
              initial_stream_window_size: 1048576
              initial_connection_window_size: 4194304
            # Only the hook may set the headers that choose the stream route.
            early_header_mutation_extensions:
              - name: cachew
                typed_config:
                  "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                  mutations:
                    - remove_on_match:
                        key_matcher: { prefix: x-cachew- }
