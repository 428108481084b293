/** A real Kubernetes API server on loopback, with no node: it checks objects, and runs none. */
import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { issueLocalCertificate } from '../../src/envoy/certificates.ts';
import { freePort, isListening, launch, run } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { condaTool } from '../support/tools.ts';
import { kubectl, untilUp } from './site.ts';

const flags = (values) => Object.entries(values).map(([name, value]) => `--${name}=${value}`);

export async function startApiServer() {
  const directory = scratch('kube');
  const file = (name, text) => {
    writeFileSync(join(directory, name), text, { mode: 0o600 });
    return join(directory, name);
  };
  const [clientPort, peerPort, port] = [await freePort(), await freePort(), await freePort()];
  const [clientUrl, peerUrl] = [clientPort, peerPort].map((each) => `http://127.0.0.1:${each}`);
  const etcd = launch(
    await condaTool('etcd', 'etcd=3.4.16'),
    flags({
      'data-dir': join(directory, 'etcd'),
      'listen-client-urls': clientUrl,
      'advertise-client-urls': clientUrl,
      'listen-peer-urls': peerUrl,
      'initial-advertise-peer-urls': peerUrl,
      'initial-cluster': `default=${peerUrl}`,
    }),
  );
  await untilUp(etcd, () => isListening(clientPort));

  const { caFile, certFile, keyFile } = await issueLocalCertificate(directory, ['127.0.0.1']);
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const signingKey = file('accounts.pem', privateKey.export({ type: 'pkcs1', format: 'pem' }));
  const token = randomBytes(16).toString('hex');
  const server = launch(
    await condaTool('kube-apiserver', 'kubernetes-server=1.34.3'),
    flags({
      'etcd-servers': clientUrl,
      'bind-address': '127.0.0.1',
      'advertise-address': '127.0.0.1',
      'endpoint-reconciler-type': 'none',
      'secure-port': port,
      'tls-cert-file': certFile,
      'tls-private-key-file': keyFile,
      'token-auth-file': file('tokens.csv', `${token},test,test,system:masters\n`),
      'service-account-issuer': 'https://kubernetes.test',
      'service-account-key-file': signingKey,
      'service-account-signing-key-file': signingKey,
      'service-cluster-ip-range': '10.96.0.0/24',
      'request-timeout': '5m',
    }),
  );
  const kubeconfig = {
    'current-context': 'test',
    contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
    clusters: [{ name: 'test', cluster: { server: `https://127.0.0.1:${port}`, 'certificate-authority': caFile } }],
    users: [{ name: 'test', user: { token } }],
  };
  const kubeconfigFile = file('kubeconfig', JSON.stringify(kubeconfig));
  const common = flags({ kubeconfig: kubeconfigFile, 'cache-dir': scratch() });
  const program = await kubectl();
  const control = (args, input = undefined) => run(program, [...common, ...args], { input });
  await untilUp(server, async () => (await isListening(port)) && (await control(['get', '--raw=/readyz'])).code === 0);
  return { kubectl: control, kubeconfig: kubeconfigFile, close: () => Promise.all([server.stop(), etcd.stop()]) };
}
