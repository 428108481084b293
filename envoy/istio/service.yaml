# Rendered from ../helm by `npm run manifests`, which overwrites edits.

apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata:
  name: cachew
  namespace: cachew
spec:
  host: cachew.cachew.svc.cluster.local
  trafficPolicy:
    portLevelSettings:
      # Envoy resets every ext_proc stream, and Node drops a connection after about 1,000 resets.
      - port: { number: 9001 }
        connectionPool:
          http: { maxRequestsPerConnection: 900 }
      # One repository goes to one replica, which fetches each pack once.
      - port: { number: 9002 }
        loadBalancer:
          consistentHash: { httpHeaderName: x-cachew-key }
---
# The service's own sidecar passes those resets on, so it needs the same limit.
apiVersion: networking.istio.io/v1
kind: Sidecar
metadata:
  name: cachew
  namespace: cachew
spec:
  workloadSelector:
    labels: { app.kubernetes.io/name: cachew }
  inboundConnectionPool:
    http: { maxRequestsPerConnection: 900 }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cachew-from-istio
  namespace: cachew
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: cachew }
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: istio-system }
          podSelector:
            matchLabels:
              istio: ingressgateway
      ports: [{ port: 9001 }, { port: 9002 }]
    # Istio merges the service's metrics with its sidecar's, on this port.
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports: [{ port: 15020 }]
