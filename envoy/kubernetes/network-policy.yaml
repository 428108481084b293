# Rendered from ../helm by `npm run manifests`, which overwrites edits.

# The hook believes whatever its caller says of a request, so only Envoy may reach it.
# Istio and Envoy Gateway each add a policy for their own Envoy.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cachew
  namespace: cachew
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: cachew }
  policyTypes: [Ingress]
  ingress:
    # An Envoy in this namespace.
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: envoy }
      ports: [{ port: 9001 }, { port: 9002 }]
    # With no ticket, the stream port serves only the probes and /metrics.
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports: [{ port: 9002 }]
---
# Redis holds private repositories, and the grants that guard them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: redis
  namespace: cachew
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: cachew-redis }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: cachew }
      ports: [{ port: 6379 }]
