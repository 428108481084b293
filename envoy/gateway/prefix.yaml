# Rendered from ../helm by `npm run manifests`, which overwrites edits.
# Gives the cache a host of its own, for prefix URLs (https://cachew.example.com/github/acme/app.git) and /admin.

# A path with no route never reaches the hook. The hook takes whatever comes here, unless it is down.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: cachew
  namespace: cachew
spec:
  parentRefs: [{ name: gateway, namespace: cachew }]
  hostnames: [cachew.example.com]
  rules:
    - filters:
        - type: ExtensionRef
          extensionRef: { group: gateway.envoyproxy.io, kind: HTTPRouteFilter, name: cachew-down }
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: HTTPRouteFilter
metadata:
  name: cachew-down
  namespace: cachew
spec:
  directResponse:
    statusCode: 503
    contentType: text/plain
    body: { type: Inline, inline: "cachew: the service is down\n" }
---
# Clones take this only if the filter fails open. Envoy Gateway names its routes itself, so the hook cannot tell that
# this one strips the prefix, and the service fetches from the origin. Do not list it in the origin's `routes`.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: github
  namespace: cachew
spec:
  parentRefs: [{ name: gateway, namespace: cachew }]
  hostnames: [cachew.example.com]
  rules:
    - matches: [{ path: { type: PathPrefix, value: /github } }]
      filters:
        - type: URLRewrite
          urlRewrite:
            hostname: github.com
            path: { type: ReplacePrefixMatch, replacePrefixMatch: / }
      backendRefs: [{ group: gateway.envoyproxy.io, kind: Backend, name: github }]
      timeouts: { request: 0s }
    - matches: [{ path: { type: PathPrefix, value: /git/github.com } }]
      filters:
        - type: URLRewrite
          urlRewrite:
            hostname: github.com
            path: { type: ReplacePrefixMatch, replacePrefixMatch: / }
      backendRefs: [{ group: gateway.envoyproxy.io, kind: Backend, name: github }]
      timeouts: { request: 0s }
---
# Envoy Gateway must have been installed with config.envoyGateway.extensionApis.enableBackend=true.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: Backend
metadata:
  name: github
  namespace: cachew
spec:
  endpoints:
    - fqdn: { hostname: github.com, port: 443 }
  tls: { wellKnownCACertificates: System, sni: github.com }
---
# The route for large hits and misses. Paths outrank headers, and a regular expression outranks every prefix.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: cachew-stream
  namespace: cachew
spec:
  parentRefs: [{ name: gateway, namespace: cachew }]
  hostnames: ["cachew.example.com"]
  rules:
    - matches:
        - path: { type: RegularExpression, value: /.* }
          headers: [{ name: x-cachew-route, value: stream }]
      backendRefs: [{ name: cachew, namespace: cachew, port: 9002 }]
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
          extensionRef: { group: gateway.envoyproxy.io, kind: HTTPRouteFilter, name: cachew-connection-login }
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: HTTPRouteFilter
metadata:
  name: cachew-connection-login
  namespace: cachew
spec:
  directResponse:
    statusCode: 403
    contentType: text/plain
    body:
      type: Inline
      inline: "cachew: NTLM and Negotiate cannot be used through a cache, which shares its connections; use a token, sent as Basic or Bearer\n"
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata:
  name: cachew-stream
  namespace: cachew
spec:
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: HTTPRoute, name: cachew-stream }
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
metadata:
  name: cachew
  namespace: cachew
spec:
  # The routes that have the filter.
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: HTTPRoute, name: cachew }
    - { group: gateway.networking.k8s.io, kind: HTTPRoute, name: github }
  extProc:
    - backendRefs: [{ name: cachew, namespace: cachew, port: 9001 }]
      backendSettings:
        circuitBreaker:
          # Envoy resets every ext_proc stream, and Node drops a connection after about 1,000 resets.
          maxRequestsPerConnection: 900
          maxPendingRequests: 50000
          maxParallelRequests: 50000
      messageTimeout: 5s
      # While the service is down, requests get 500. With true, they follow their own routes with no policy.
      failOpen: false
      processingMode:
        allowModeOverride: true
        request:
          attributes: [source.address, request.protocol, xds.route_name, connection.uri_san_peer_certificate]
