# Rendered from ../helm by `npm run manifests`, which overwrites edits.
# Caches a host that the gateway already serves, with no change to its clients or its VirtualService.
# Make a copy, under another name, for each host.

apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: cachew-git
  namespace: istio-system
spec:
  # Applied after your own EnvoyFilters, so that the hook stays last and the stream route first.
  priority: 100
  workloadSelector:
    labels:
      istio: ingressgateway
  configPatches:
    # Turns the filter on for this host.
    - applyTo: VIRTUAL_HOST
      match:
        context: GATEWAY
        routeConfiguration:
          vhost: { domainName: git.example.com }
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
        context: GATEWAY
        routeConfiguration:
          vhost: { domainName: git.example.com }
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
        context: GATEWAY
        routeConfiguration:
          vhost: { domainName: git.example.com }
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
