/** The chart's values.schema.json. Rules that span values are in its templates/_refusals.tpl. */
import { z } from 'zod';

const object = z.strictObject;
const optional = <Shape extends z.ZodRawShape>(shape: Shape) => object(shape).partial();
const matching = (pattern: string) => z.string().regex(new RegExp(`^${pattern}$`));
const orEmpty = (pattern: string) => matching(`(${pattern})?`);
const distinct = (item: z.ZodType) => z.array(item).meta({ uniqueItems: true });

const LABEL = '[a-z0-9]([a-z0-9-]*[a-z0-9])?';
const NAME = '[a-z0-9]([a-z0-9.-]*[a-z0-9])?';
const [namespace, name] = [matching(LABEL).max(63), matching(NAME).max(253)];
const flag = z.boolean();
const text = z.string().min(1);
const count = z.int().min(1);
const strings = z.record(z.string(), z.string());
/** Kubernetes checks what is inside. */
const opaque = z.looseObject({});
const size = matching('[1-9][0-9]{0,8}(Mi|Gi|Ti|M|G|T)');
const duration = matching('([0-9]+(\\.[0-9]+)?(ms|s|m|h))+');
/** No `@`, since a login would end up in the ConfigMap. */
const urlOf = (schemes: string) => matching(`${schemes}://[^@\\s]+`);
const secret = object({ name, key: matching('[A-Za-z0-9._-]+') });
const certificates = z.string().regex(/-----BEGIN CERTIFICATE-----/);

const quantities = z.record(z.string(), z.union([z.string(), z.number(), z.null()]));
const resources = optional({ requests: quantities, limits: quantities });
const pod = optional({
  labels: strings,
  annotations: strings,
  nodeSelector: strings,
  tolerations: z.array(opaque),
  affinity: opaque,
  priorityClassName: name,
});

const scope = { repositories: z.array(text).min(1), lend: flag.optional() };
const origin = optional({
  alias: matching('[a-z0-9][a-z0-9_-]*'),
  url: urlOf('https?'),
  routes: z.array(text),
  fill: z.enum(['shared', 'record']),
  mode: z.enum(['cache', 'observe']),
  logins: z.enum(['never', 'fallback', 'first']),
  hermit: flag,
  requestsPerMinute: count,
  ca: certificates,
  webhookSecret: secret,
  credentials: z.array(object({ username: text.optional(), password: secret, ...scope })),
  githubApps: z.array(
    object({
      appId: z.union([count, text]),
      privateKey: secret,
      installationId: count.optional(),
      apiUrl: urlOf('https?').optional(),
      ...scope,
    }),
  ),
  directRoute: flag,
}).extend({ host: matching(`(${NAME}|\\[[0-9a-f:]+\\])(:[0-9]+)?`) });

const sharedTier = { prefix: text, maxObjectMb: count, timeout: duration, ca: certificates };
const stores = {
  storage: object({
    persistent: flag,
    size,
    className: orEmpty(NAME),
    diskLimitMb: z.int().min(0),
    mirrorLimitMb: z.int().min(0),
    memoryLimitMb: count,
    shares: z.record(z.string(), z.int().min(0).max(100)),
  }),
  maxTtl: duration,
  redis: object({
    enabled: flag,
    external: optional({
      url: urlOf('rediss?'),
      username: text,
      password: secret,
      cluster: flag,
      nodes: z.array(text),
      sentinelMaster: text,
      sentinelUsername: text,
      sentinelPassword: secret,
      limitMb: count,
      ...sharedTier,
    }),
    image: text,
    maxMemoryMb: z.int().min(64),
    size,
    className: orEmpty(NAME),
    resources,
    pod,
  }),
  s3: optional({
    bucket: matching('[A-Za-z0-9][A-Za-z0-9._-]+'),
    region: text,
    endpoint: matching('[^@\\s]+'),
    pathStyle: flag,
    accessKeyId: secret,
    secretAccessKey: secret,
    ...sharedTier,
  }),
};

const hosts = distinct(name).min(1);
const envoys = {
  gateway: z.enum(['builtin', 'istio', 'envoy-gateway', 'none']),
  host: orEmpty(NAME),
  tlsSecret: orEmpty(NAME),
  failOpen: flag,
  clients: object({ namespaces: distinct(namespace), cidrs: distinct(matching('[0-9a-f.:]+/[0-9]+')) }),
  proxy: object({ enabled: flag, caSecret: orEmpty(NAME) }),
  egress: object({ enabled: flag, replicas: count, hosts: distinct(name) }),
  envoy: object({
    replicas: count,
    image: text,
    concurrency: count,
    resources,
    pod,
    service: object({ type: z.enum(['ClusterIP', 'NodePort', 'LoadBalancer']), annotations: strings, plain: flag }),
  }),
  istio: object({
    revision: orEmpty(LABEL),
    gatewayNamespace: namespace,
    gatewayLabels: strings,
    inPlace: distinct(name),
    sidecars: z.array(object({ namespace, hosts })),
  }),
  envoyGateway: object({
    namespace,
    existing: optional({ name, namespace, prepared: flag }),
    inPlace: z.array(object({ namespace, routes: distinct(name).min(1), hosts })),
  }),
  trustedEnvoys: z.array(
    optional({ podSelector: opaque, namespaceSelector: opaque, ipBlock: opaque }).meta({ minProperties: 1 }),
  ),
};

const switched = { enabled: flag, labels: strings };
const values = object({
  image: object({
    repository: orEmpty('([a-z0-9.-]+(:[0-9]+)?/)?[a-z0-9._/-]+'),
    tag: orEmpty('[A-Za-z0-9._-]+(@sha256:[0-9a-f]+)?'),
    pullSecrets: distinct(name),
  }),
  replicas: z.int().min(0),
  origins: z.array(origin),
  unlistedOrigins: z.enum(['deny', 'public']),
  strategies: z.record(matching('[a-z][a-z0-9-]*'), z.union([flag, z.string()])),
  extraConfig: z.string(),
  policy: object({ rego: z.string(), data: opaque }),
  existingSecret: orEmpty(NAME),
  ...stores,
  ...envoys,
  monitoring: object({
    namespace,
    serviceMonitor: object({ ...switched, interval: matching('([0-9]+(ms|s|m|h))+') }),
    alerts: object(switched),
    dashboard: object(switched),
  }),
  shutdownSeconds: count,
  resources,
  pod,
  serviceAccount: object({ annotations: strings }),
  extraEnv: z.array(object({ name: text, value: z.string().optional(), valueFrom: opaque.optional() })),
  extraVolumes: z.array(z.looseObject({ name })),
  extraVolumeMounts: z.array(z.looseObject({ name, mountPath: text })),
  clusterDomain: name,
  // A parent chart adds these.
  global: opaque.optional(),
  enabled: flag.optional(),
});

export function valuesSchema(): object {
  return z.toJSONSchema(values, {
    target: 'draft-7',
    override({ jsonSchema: schema }) {
      if (schema.maximum === Number.MAX_SAFE_INTEGER) delete schema.maximum;
    },
  });
}
