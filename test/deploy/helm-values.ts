/** A spread of values for the chart. */
import { rootCertificates } from 'node:tls';

const [ca] = rootCertificates;
const secret = (name, key) => ({ name, key });
const pod = {
  labels: { team: 'ci', 'app.kubernetes.io/name': 'mine' },
  annotations: { 'example.com/note': 'a: "b"' },
  nodeSelector: { pool: 'cache' },
  tolerations: [{ key: 'cache', operator: 'Exists' }],
  affinity: {
    nodeAffinity: {
      requiredDuringSchedulingIgnoredDuringExecution: {
        nodeSelectorTerms: [{ matchExpressions: [{ key: 'disk', operator: 'Exists' }] }],
      },
    },
  },
  priorityClassName: 'system-cluster-critical',
};
const monitoring = {
  namespace: 'prometheus',
  serviceMonitor: { enabled: true, interval: '1m', labels: { release: 'prometheus' } },
  alerts: { enabled: true, labels: { release: 'prometheus' } },
  dashboard: { enabled: true },
};

/** The tests put their own origins at these two URLs. `localhost` is a host that a client can reach by its name. */
export const GITHUB = { host: 'github.com', alias: 'github', url: 'https://github.com' };
const inPlace = (route) => ({ host: 'git.example.com', url: 'http://git.git.svc.cluster.local', routes: [route] });
const ownHost = { host: 'localhost', tlsSecret: 'cachew-tls' };

export const ISTIO = {
  gateway: 'istio',
  ...ownHost,
  origins: [GITHUB, inPlace('outbound|80||git.git.svc.cluster.local')],
  istio: { inPlace: ['git.example.com'], sidecars: [{ namespace: 'ci', hosts: ['git.git.svc.cluster.local'] }] },
};

export const ENVOY_GATEWAY_VALUES = {
  gateway: 'envoy-gateway',
  ...ownHost,
  origins: [GITHUB, inPlace('httproute/git/git/*')],
  envoyGateway: { inPlace: [{ namespace: 'git', routes: ['git'], hosts: ['git.example.com'] }] },
};

export const HOSTED = {
  image: { repository: 'registry.example.com:5000/ci/cachew', tag: '1.0', pullSecrets: ['pull'] },
  existingSecret: 'mine',
  replicas: 5,
  storage: {
    size: '4Ti',
    className: 'fast',
    diskLimitMb: 2_000_000,
    memoryLimitMb: 1024,
    shares: { git: 40, 'objects/gradle': 10 },
  },
  maxTtl: '48h',
  redis: {
    external: {
      url: 'rediss://redis.example.com:26379',
      username: 'cachew',
      password: secret('redis', 'password'),
      sentinelMaster: 'main',
      sentinelUsername: 'watcher',
      sentinelPassword: secret('redis', 'sentinel'),
      nodes: ['redis-1.example.com:26379'],
      prefix: 'ci',
      maxObjectMb: 32,
      limitMb: 3000,
      timeout: '1s',
      ca,
    },
  },
  s3: {
    bucket: 'ci-cache',
    region: 'eu-west-1',
    endpoint: 's3.example.com:9000',
    pathStyle: true,
    prefix: 'ci/cachew',
    accessKeyId: secret('s3', 'id'),
    secretAccessKey: secret('s3', 'key'),
    ca,
  },
  origins: [
    {
      host: 'github.com',
      webhookSecret: secret('forge', 'webhook'),
      githubApps: [{ appId: 1234567, privateKey: secret('forge', 'app.pem'), repositories: ['acme/*'], lend: true }],
    },
    {
      host: 'git.example.com:8443',
      alias: 'corp',
      fill: 'record',
      mode: 'observe',
      logins: 'never',
      hermit: true,
      requestsPerMinute: 600,
      ca,
      credentials: [{ username: 'ci "<a&b>\\', password: secret('git.token', 'token'), repositories: ['*'] }],
    },
  ],
  unlistedOrigins: 'public',
  strategies: { git: 'refs-max-age = "5s"', hermit: false, gomod: true },
  extraConfig: 'stale-if-error = "${STALE}"\n# token = "an example"\n',
  extraEnv: [{ name: 'STALE', value: '1h' }],
  policy: {
    rego: 'package cachew.authz\n\nallow if input.remote_ip in data.jobs # {{ .Values }}\n\nlend := false\n',
    data: { jobs: ['10.0.0.1'] },
  },
  shutdownSeconds: 600,
  pod,
  serviceAccount: { annotations: { 'eks.amazonaws.com/role-arn': 'arn:aws:iam::111122223333:role/cachew' } },
  extraVolumes: [{ name: 'more', emptyDir: {} }],
  extraVolumeMounts: [{ name: 'more', mountPath: '/etc/cachew-more' }],
  monitoring,
};

export const SPREAD = {
  defaults: {},
  'one replica with no Redis and no volume': {
    replicas: 1,
    redis: { enabled: false },
    storage: { persistent: false, size: '10G' },
    gateway: 'none',
    trustedEnvoys: [{ namespaceSelector: { matchLabels: { team: 'edge' } } }],
  },
  'hosted stores, logins and monitoring': HOSTED,
  'the proxy behind a load balancer': {
    proxy: { enabled: true, caSecret: 'own-ca' },
    egress: { enabled: true, replicas: 3 },
    tlsSecret: 'cachew-tls',
    clients: { namespaces: [], cidrs: ['10.0.0.0/8', 'fd00::/8'] },
    envoy: { pod, service: { type: 'LoadBalancer', annotations: { 'example.com/internal': 'true' }, plain: false } },
    redis: { maxMemoryMb: 8192, size: '40Gi', className: 'fast', pod },
  },
  'Istio with no traffic': { gateway: 'istio' },
  'Istio with everything': {
    ...ISTIO,
    failOpen: true,
    origins: [...ISTIO.origins, { host: 'gitlab.com' }, { host: 'docker.io' }],
    istio: { ...ISTIO.istio, revision: '1-31', gatewayNamespace: 'edge', gatewayLabels: { app: 'edge' } },
    proxy: { enabled: true },
    egress: { enabled: true, hosts: ['github.com', 'registry-1.docker.io'] },
    clients: { namespaces: ['ci', '2024'] },
    monitoring,
  },
  'Envoy Gateway': { ...ENVOY_GATEWAY_VALUES, failOpen: true },
  'a Gateway that exists': {
    ...ENVOY_GATEWAY_VALUES,
    tlsSecret: '',
    envoyGateway: {
      existing: { name: 'edge', namespace: 'edge', prepared: true },
      inPlace: ['git', 'cache'].map((namespace) => ({ namespace, routes: ['a', 'b'], hosts: ['git.example.com'] })),
    },
  },
};

/** Other names than those of the kustomize files, so that none can be fixed in a template. */
export const RELEASE = { release: 'build', namespace: 'cache' };
