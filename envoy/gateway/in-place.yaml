# Rendered from ../helm by `npm run manifests`, which overwrites edits.
# Caches the HTTPRoute `git` of the namespace `git`, which you already have, with no change to it or to its clients.

apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  name: cachew-from-git
  namespace: cachew
spec:
  from:
    - { group: gateway.networking.k8s.io, kind: HTTPRoute, namespace: git }
    - { group: gateway.envoyproxy.io, kind: EnvoyExtensionPolicy, namespace: git }
  to:
    - { group: "", kind: Service, name: cachew }
---
# The route for large hits and misses. Paths outrank headers, and a regular expression outranks every prefix.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: cachew-stream
  namespace: git
spec:
  parentRefs: [{ name: gateway, namespace: cachew }]
  hostnames: ["git.example.com"]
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
  namespace: git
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
  namespace: git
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
  namespace: git
spec:
  # The routes that have the filter.
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: HTTPRoute, name: git }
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
