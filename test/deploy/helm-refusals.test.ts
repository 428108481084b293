import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { helmTemplate } from './helm.ts';

const IN_PLACE = 'origins: [{ host: git.example.com, routes: [git] }]';
const SIDECARS = 'gateway: istio, istio: { sidecars: [{ namespace: ci, hosts: [git.example.com] }] }';
const LENT = 'credentials: [{ password: { name: a, key: b }, repositories: ["*"], lend: true }]';

function itRefuses(cases) {
  for (const [values, ...messages] of cases)
    it(values, async () => {
      const { message } = await helmTemplate([`{ ${values} }`]).then(
        () => assert.fail('it was rendered'),
        (error) => error,
      );
      for (const each of messages) assert.match(message, each);
    });
}

describe('the schema names the place and the mistake in', () =>
  itRefuses([
    ['replica: 3, redis: { maxMemory: 1 }', /'replica' not allowed/, /\/redis.*'maxMemory' not allowed/],
    ['replicas: three, failOpen: "false"', /\/replicas.*got string, want integer/, /\/failOpen.*want boolean/],
    ['gateway: Istio', /\/gateway.*one of 'builtin', 'istio', 'envoy-gateway', 'none'/],
    ['storage: { size: 120GB, diskLimitMb: 50Gi }', /\/storage\/size.*120GB.*Mi\|Gi/, /diskLimitMb.*want integer/],
    ['image: { tag: 1.10, repository: "cachew:1" }', /\/image\/tag.*got number, want string/, /\/image\/repository/],
    ['origins: [github.com]', /\/origins\/0.*got string, want object/],
    ['origins: [{ host: "https://a.test" }, { alias: b }]', /\/origins\/0\/host/, /\/origins\/1.*missing.*'host'/],
    ['redis: { external: { url: "redis://:word@redis" } }', /\/redis\/external\/url/],
    ['s3: { bucket: ci, secretAccessKey: word }', /\/s3\/secretAccessKey.*got string, want object/],
    ['s3: { bucket: ci, ca: ./ca.pem }', /\/s3\/ca.*BEGIN CERTIFICATE/],
    ['trustedEnvoys: [{}], clients: null', /\/trustedEnvoys\/0/, /missing.*'clients'/],
  ]));

describe('the templates refuse', () =>
  itRefuses([
    ['image: { repository: "" }', /image.repository is required/],
    ['redis: { enabled: false, external: { url: "redis://a" } }', /replicas must be 1/, /redis.enabled is false$/m],
    ['redis: { external: { prefix: a } }, s3: { accessKeyId: { name: a, key: b } }', /needs a url/, /a bucket/, /both/],
    ['redis: { maxMemoryMb: 8192 }, storage: { size: 50Gi, diskLimitMb: 50000 }', /redis.size/, /70480 MiB.*50Gi/],
    ['origins: [{ host: a.test }, { host: a.test, url: "http://a", directRoute: true }]', /twice/, /directRoute only/],
    [`extraConfig: 'strategy gomod { token = "word" }'`, /token would be in a ConfigMap/],
    [`strategies: { gomod: 'proxy = "https://me:word@go.test"' }`, /a URL with a password/],
    ['strategies: { proxy: true }', /use proxy.enabled/],
    ['strategies: { git: false, oci: false, hermit: false, github-releases: false }', /none that is on/],
    ['envoy: { service: { plain: false } }', /leaves no port/],
    ['host: a.test, istio: { inPlace: [a.test] }', /host needs gateway/, /need gateway: istio/],
    ['gateway: istio, host: a.test, istio: { inPlace: [github.com] }', /tlsSecret is required/, /with the routes/],
    [`${IN_PLACE}, ${SIDECARS.replace(': ci', ': cachew')}`, /sidecars cannot name cachew/],
    [
      `origins: [{ host: git.example.com, routes: [git], fill: record, ${LENT} }], ${SIDECARS}`,
      /needs a policy.rego/,
      /cannot go with lend/,
      /cannot go with fill: record/,
    ],
    [
      'gateway: envoy-gateway, envoyGateway: { existing: { name: a } }',
      /a namespace/,
      /SecurityPolicy denies gets hits/,
    ],
    [
      'gateway: istio, egress: { hosts: [gitlab.com] }, clients: { namespaces: [cachew] }',
      /gitlab.com, which the egress would refuse/,
      /needs egress.enabled/,
      /would come back to it/,
    ],
  ]));
