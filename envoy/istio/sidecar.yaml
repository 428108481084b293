# Rendered from ../helm by `npm run manifests`, which overwrites edits.
# Caches what the pods of the namespace `ci` fetch from one host over plain HTTP, in their own sidecars.
# Never apply it to the cache's own namespace, whose fetches would come back to it.

# A hit never reaches the origin's sidecar, and a miss reaches it under the cache's identity, so an AuthorizationPolicy
# on the origin does not hold for these pods. Read "Sidecars" in docs/istio.md first.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: cachew
  namespace: ci
spec:
  # Applied after your own EnvoyFilters, so that the hook stays last and the stream route first.
  priority: 100
  configPatches:
    # Last before the router. Without subFilter it would go first, and callers whom an AuthorizationPolicy denies
    # would get hits.
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_OUTBOUND
        listener:
          portNumber: 80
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
        context: SIDECAR_OUTBOUND
        listener:
          portNumber: 80
          filterChain:
            filter: { name: envoy.filters.network.http_connection_manager }
      patch:
        operation: MERGE
        value:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
            # Only the hook may set the headers that choose the stream route.
            early_header_mutation_extensions:
              - name: cachew
                typed_config:
                  "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                  mutations:
                    - remove_on_match:
                        key_matcher: { prefix: x-cachew- }
    # Turns the filter on for this host.
    - applyTo: VIRTUAL_HOST
      match:
        context: SIDECAR_OUTBOUND
        routeConfiguration:
          vhost: { domainName: git.git.svc.cluster.local }
      patch:
        operation: MERGE
        value:
          typed_per_filter_config:
            cachew:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute
              overrides: {}
    # NTLM and Negotiate sign in a connection that others then use. This refuses them if the filter fails open.
    - applyTo: HTTP_ROUTE
      match:
        context: SIDECAR_OUTBOUND
        routeConfiguration:
          vhost: { domainName: git.git.svc.cluster.local }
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
              inline_string: "cachew: NTLM and Negotiate cannot be used through a cache, which shares its connections; use a token, sent as Basic or Bearer\n"
    # The route for large hits and misses, ahead of the host's own.
    - applyTo: HTTP_ROUTE
      match:
        context: SIDECAR_OUTBOUND
        routeConfiguration:
          vhost: { domainName: git.git.svc.cluster.local }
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
            cluster: outbound|9002||cachew.cachew.svc.cluster.local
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
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cachew-from-ci
  namespace: cachew
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: cachew }
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: ci }
      ports: [{ port: 9001 }, { port: 9002 }]
