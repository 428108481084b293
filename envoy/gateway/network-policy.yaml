# Rendered from ../helm by `npm run manifests`, which overwrites edits.

apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cachew-from-envoy-gateway
  namespace: cachew
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: cachew }
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: envoy-gateway-system }
          podSelector:
            matchLabels: { app.kubernetes.io/name: envoy, app.kubernetes.io/managed-by: envoy-gateway }
      ports: [{ port: 9001 }, { port: 9002 }]
