# Rendered from ../helm by `npm run manifests`, which overwrites edits.
# A Gateway that is ready for the filter. If you have one already, do not apply this file: merge `filterOrder` into its
# EnvoyProxy and `headers` into its ClientTrafficPolicy, since a Gateway takes only one of each.

apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: cachew
  namespace: envoy-gateway-system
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
metadata:
  name: cachew
spec:
  controllerName: gateway.envoyproxy.io/gatewayclass-controller
  parametersRef: { group: gateway.envoyproxy.io, kind: EnvoyProxy, name: cachew, namespace: envoy-gateway-system }
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata:
  name: gateway
  namespace: cachew
spec:
  gatewayClassName: cachew
  listeners:
    - name: https
      port: 443
      protocol: HTTPS
      tls:
        certificateRefs: [{ name: cachew-tls }]
      allowedRoutes:
        namespaces:
          from: Selector
          selector:
            matchExpressions:
              - { key: kubernetes.io/metadata.name, operator: In, values: ["cachew","git"] }
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  name: cachew
  namespace: cachew
spec:
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: Gateway, name: gateway }
  # nginx speaks HTTP/1.0 to a backend unless it is told otherwise.
  http1: { http10: {} }
  # Envoy buffers up to a stream's window for each slow client. The default, 64 KiB, is safe too, but slows a push.
  http2: { initialStreamWindowSize: 1Mi, initialConnectionWindowSize: 4Mi }
  # Only the hook may set the headers that choose the stream route, which has no SecurityPolicy.
  headers:
    earlyRequestHeaders:
      removeOnMatch:
        - { type: Prefix, value: x-cachew- }
