# Rendered from ../helm by `npm run manifests`, which overwrites edits.
# Gives the cache a host of its own, for prefix URLs (https://cachew.example.com/github/acme/app.git) and /admin.

apiVersion: networking.istio.io/v1
kind: Gateway
metadata:
  name: cachew
  namespace: istio-system
spec:
  selector:
    istio: ingressgateway
  servers:
    - hosts: [cachew.example.com]
      port: { name: https-cachew, number: 443, protocol: HTTPS }
      tls: { mode: SIMPLE, credentialName: cachew-tls }
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata:
  name: cachew
  namespace: istio-system
spec:
  hosts: [cachew.example.com]
  gateways: [cachew]
  http:
    # Clones take this if the filter fails open. Its name tells the hook that it strips the prefix and leads to that
    # origin. Leave the matches unnamed, since Istio would add their names to it.
    - name: cachew-prefix/github.com
      match:
        - uri: { prefix: /github/ }
        - uri: { prefix: /git/github.com/ }
      rewrite: { uri: /, authority: github.com }
      route:
        - destination:
            host: github.com
            port: { number: 80 }
    # A path with no route never reaches the hook. The hook takes whatever comes here, unless it is down.
    - name: cachew-down
      directResponse:
        status: 503
        body: { string: "cachew: the service is down\n" }
---
# Port 80 is only its name in the mesh: the gateway connects to 443, with TLS. No other namespace sees these two.
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata:
  name: cachew-github
  namespace: istio-system
spec:
  hosts: [github.com]
  exportTo: [.]
  resolution: DNS
  ports:
    - { name: http, number: 80, targetPort: 443, protocol: HTTP }
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata:
  name: cachew-github
  namespace: istio-system
spec:
  host: github.com
  exportTo: [.]
  trafficPolicy:
    portLevelSettings:
      - port: { number: 80 }
        tls: { mode: SIMPLE, sni: github.com, subjectAltNames: [github.com] }
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: cachew-prefix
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
          vhost: { domainName: cachew.example.com }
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
          vhost: { domainName: cachew.example.com }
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
          vhost: { domainName: cachew.example.com }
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
