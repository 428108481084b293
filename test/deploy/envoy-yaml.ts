import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { cachew, freePort } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { startEnvoy } from '../support/stack.ts';
import { door } from './proofs.ts';
import { assertEnvoyStaysOnLoopback, rewrite, serve, shipped } from './site.ts';

/** The three commands at the top of envoy/envoy.yaml. Envoy gets its text, and not a parsed copy. */
export async function startHandWritten(origin, { version = undefined, withDeadReplica = false, edits = {} } = {}) {
  const directory = scratch('hand-written');
  const [port, hookPort, streamPort] = [await freePort(), await freePort(), await freePort()];
  const file = join(directory, 'envoy/cachew.hcl');
  mkdirSync(join(directory, 'envoy'));
  const ports = { 8443: port, 9001: hookPort, 9002: streamPort };
  const url = { '"https://github.com"': `"${origin.url}"\n  ca-file = "${origin.caFile}"` };
  writeFileSync(file, rewrite(shipped('envoy/cachew.hcl'), { ...ports, ...url }));
  assert.equal((await cachew(['envoy-config', '--config', file])).code, 0);
  const deadPort = await freePort();
  const listed = shipped('envoy/envoy.yaml').replace(/ +- endpoint:\n.*\n.*(900[12]) }\n/g, (endpoint, live) =>
    withDeadReplica ? endpoint + endpoint.replace(live, 'DEAD') : endpoint,
  );
  const text = rewrite(listed, {
    ...edits,
    DEAD: deadPort,
    ...ports,
    'state/tls': join(directory, 'state/tls'),
    'address: github.com, port_value: 443': `address: 127.0.0.1, port_value: ${origin.port}`,
    '/etc/ssl/certs/ca-certificates.crt': origin.caFile,
    'exact: github.com': 'exact: localhost',
  });
  assertEnvoyStaysOnLoopback(parse(text));
  const service = await serve(file, hookPort);
  const envoy = await startEnvoy(text, port, { version });
  const wayIn = (prefix) => door({ origin, port, prefix, caFile: join(directory, 'state/tls/ca.pem') });
  return {
    alias: wayIn('/github'),
    byHost: wayIn('/git/github.com'),
    stopService: () => service.stop(),
    close: () => Promise.all([envoy.stop(), service.stop()]),
  };
}
