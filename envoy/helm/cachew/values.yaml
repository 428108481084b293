# docs/helm.md is the guide. No value is a secret: each one comes from a Secret, named as { name: NAME, key: KEY }.

image:
  # Build the Dockerfile, push it, and name it here.
  repository: ""
  # The default is the chart's appVersion.
  tag: ""
  # Names of Secrets, for every image of the chart.
  pullSecrets: []

# A replica is one Node process, so add replicas to add speed.
replicas: 3

# The Envoy in front: builtin (the chart's own), istio, envoy-gateway, or none (one of yours, in trustedEnvoys).
gateway: builtin
# In a mesh, the cache's own host, for prefix URLs and /admin. It needs tlsSecret.
host: ""
# A TLS Secret in this namespace, or for Istio in that of its gateway.
tlsSecret: ""
# While the service is down, requests get 500. With true, they go on to their origins with none of the policy.
failOpen: false

# Who may reach the chart's own Envoy and the egress.
clients:
  namespaces: [ci]
  cidrs: []

# Each has a host, and any of these keys of an origin block (docs/configuration.md):
#   alias, url, routes, fill, mode, logins, hermit, requestsPerMinute
#   ca: PEM text
#   webhookSecret: { name, key }
#   credentials: [{ username, password: { name, key }, repositories, lend }]
#   githubApps: [{ appId, privateKey: { name, key }, installationId, apiUrl, repositories, lend }]
#   directRoute: a mesh sends its prefix URLs to it when the filter is open or gone. The default is failOpen.
origins:
  - host: github.com
    alias: github
# "public" also reaches any other host at a public address. The proxy then tunnels to those too.
unlistedOrigins: deny

# Each is true, false, or the HCL inside its block. One with a label, such as host, goes in extraConfig.
strategies:
  git: true
  oci: true
  hermit: true
  github-releases: true
# More of cachew.hcl. Write a secret as "${NAME}", and give NAME in extraEnv.
extraConfig: ""

policy:
  # The default is files/policy.rego.
  rego: ""
  # What the policy sees as data.
  data: {}

# A Secret with the keys ticket-secret, admin-token and, for the chart's Redis, redis-password. By default the chart
# makes one. Name your own wherever the chart is rendered without the cluster, as by `helm template` or Argo CD.
existingSecret: ""

storage:
  # For each replica. With false, the volume ends with its pod.
  persistent: true
  size: 120Gi
  # The default is the cluster's.
  className: ""
  # 0 means 40% of the size, which leaves a fifth for bodies on their way in and for repacks.
  diskLimitMb: 0
  mirrorLimitMb: 0
  memoryLimitMb: 256
  # Percentages of memory, disk and Redis to reserve: { git: 40, objects/gradle: 10 }
  shares: {}

# How long each tier keeps an entry after its origin last confirmed it.
maxTtl: 24h

redis:
  # One replica can do without.
  enabled: true
  # With a url, the chart runs no Redis. Also takes these keys of a redis block (docs/stores.md):
  #   username, cluster, nodes, sentinelMaster, sentinelUsername, prefix, limitMb, maxObjectMb, timeout
  #   ca: PEM text
  #   password, sentinelPassword: { name, key }
  external: {}
  image: redis:7.4-bookworm
  maxMemoryMb: 2048
  # Room for the log to double before it is rewritten, and for the new one beside it.
  size: 10Gi
  className: ""
  # The default follows maxMemoryMb.
  resources: {}
  # As under pod.
  pod: {}

# With a bucket, large bodies are shared there. Also takes these keys of an s3 block (docs/stores.md):
#   region, endpoint, pathStyle, prefix, maxObjectMb, timeout
#   ca: PEM text
#   accessKeyId, secretAccessKey: { name, key }, or neither for the role of serviceAccount
s3: {}

proxy:
  # Makes the chart's own Envoy an HTTPS proxy. It then runs beside a mesh too.
  enabled: false
  # The TLS Secret of the CA, for the proxy and the egress. The default is NAME-proxy-ca. Their pods wait for it.
  caSecret: ""

# An Envoy that answers for the served hosts under their own names, on port 443.
egress:
  enabled: false
  replicas: 2
  # With Istio, the pods of clients.namespaces reach these hosts through it. They must trust the CA first.
  hosts: []

# The chart's own Envoy. The egress has the same image, concurrency, resources and pod.
envoy:
  replicas: 2
  image: envoyproxy/envoy:v1.40.2
  concurrency: 2
  resources:
    requests: { cpu: 500m, memory: 256Mi }
    limits: { memory: 2Gi }
  pod: {}
  service:
    type: ClusterIP
    annotations: {}
    # Port 8080, with no TLS. With tlsSecret there is also 443.
    plain: true

istio:
  # For the service's own sidecars, if the control plane has no default revision.
  revision: ""
  gatewayNamespace: istio-system
  # The labels of the gateway's pods. The default is { istio: ingressgateway }.
  gatewayLabels: {}
  # Hosts that the gateway already serves: [git.example.com]
  inPlace: []
  # Plain HTTP to port 80, in the sidecars of trusted pods: [{ namespace: ci, hosts: [git.git.svc.cluster.local] }]
  sidecars: []

envoyGateway:
  # That of the controller and its proxies.
  namespace: envoy-gateway-system
  # A Gateway of yours, in place of the chart's: { name, namespace, prepared: true }. See docs/envoy-gateway.md first.
  existing: {}
  # HTTPRoutes that you already have: [{ namespace: git, routes: [git], hosts: [git.example.com] }]
  inPlace: []

# More NetworkPolicy peers that may call the hook, which believes whatever they say of a request.
trustedEnvoys: []

monitoring:
  # Prometheus's namespace, which may reach /metrics.
  namespace: monitoring
  # The first two need the Prometheus Operator, and the labels that your Prometheus selects.
  serviceMonitor: { enabled: false, interval: 30s, labels: {} }
  alerts: { enabled: false, labels: {} }
  # A ConfigMap for Grafana's sidecar. The default label is { grafana_dashboard: "1" }.
  dashboard: { enabled: false, labels: {} }

# How long downloads have to finish when a pod stops.
shutdownSeconds: 120
resources:
  requests: { cpu: "1", memory: 1Gi }
  # Room for the git processes of mirrors. A CPU limit would stall the hook, which every request waits for.
  limits: { memory: 4Gi }
# Takes labels, annotations, nodeSelector, tolerations, affinity and priorityClassName.
pod: {}
serviceAccount:
  annotations: {}
# For every container that reads cachew.hcl.
extraEnv: []
# For the replicas. Mount a Secret or a ConfigMap whole, since one with a subPath is never updated.
extraVolumes: []
extraVolumeMounts: []
clusterDomain: cluster.local
