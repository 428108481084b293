# Rendered from ../helm by `npm run manifests`, which overwrites edits.
# Sends one host's port 443, from the pods of the namespace `ci`, to the egress. Copy it for each host that the proxy
# serves. Those pods must trust the CA first, as in job.yaml.

apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata:
  name: cachew-github-com
  namespace: ci
spec:
  hosts: [github.com]
  # Were it seen in the cache's namespace, the cache's own fetches would come back to it.
  exportTo: ["."]
  location: MESH_EXTERNAL
  ports:
    - { name: tls, number: 443, protocol: TLS }
  resolution: DNS
  endpoints:
    - address: cachew-egress.cachew.svc.cluster.local
