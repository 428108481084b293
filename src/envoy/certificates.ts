import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { withoutBrackets } from '../base/address.ts';
import { CacheError, messageOf } from '../base/errors.ts';
import { systemCaFile } from '../base/system-authorities.ts';
import type { Config } from '../config/schema.ts';
import { type Authority, DAY_MS, issueLeaf, newKeyPem, readAuthority, selfSigned, writeWhole } from './x509.ts';

export interface ListenerCertificate {
  readonly certFile: string;
  readonly keyFile: string;
  /** The local authority that clients must trust, when it signed the certificate. */
  readonly caFile?: string;
}

/** The most that Apple's systems accept. The certificate is made anew at each start and reload. */
const LEAF_LIFETIME_MS = 825 * DAY_MS;

async function localAuthority(caFile: string, keyFile: string): Promise<Authority> {
  if (!existsSync(caFile)) {
    const key = newKeyPem();
    await writeWhole(keyFile, key, 0o600);
    await writeWhole(caFile, await selfSigned('cachew local authority', key, [], Date.now()), 0o644);
  }
  return readAuthority(caFile, keyFile).catch((error) => {
    const text = `the local CA cannot be read (${messageOf(error)}); delete ${caFile} to make a new one`;
    throw new CacheError('bad-state', text);
  });
}

/** A certificate for `hosts`, signed by an authority that is kept in `directory`. */
export async function issueLocalCertificate(
  directory: string,
  hosts: readonly string[],
): Promise<Required<ListenerCertificate>> {
  await mkdir(directory, { recursive: true, mode: 0o700 });
  const files = {
    caFile: join(directory, 'ca.pem'),
    certFile: join(directory, 'cert.pem'),
    keyFile: join(directory, 'key.pem'),
  };
  const authority = await localAuthority(files.caFile, join(directory, 'ca-key.pem'));
  const { chain, key } = await issueLeaf(authority, hosts, Date.now(), LEAF_LIFETIME_MS);
  await writeWhole(files.keyFile, key, 0o600);
  await writeWhole(files.certFile, chain, 0o644);
  return files;
}

export async function listenerCertificate({
  tls,
  state,
  url,
  origins,
}: Config): Promise<ListenerCertificate | undefined> {
  if (!tls) return undefined;
  if (tls.certFile && tls.keyFile) return { certFile: tls.certFile, keyFile: tls.keyFile };
  const urls = [...(url ? [url] : []), ...origins.map(({ name }) => `https://${name}`)];
  const named = urls.map((each) => withoutBrackets(new URL(each).hostname));
  return issueLocalCertificate(join(state, 'tls'), [
    'localhost',
    'cachew.local',
    '127.0.0.1',
    '::1',
    tls.bind.host,
    hostname(),
    ...named,
  ]);
}

/** Envoy trusts nobody unless it is given a file. Where the system has none, it gets Node's own list. */
export async function trustedCaFile({ state }: Config): Promise<string> {
  const system = systemCaFile();
  if (system) return system;
  await mkdir(state, { recursive: true, mode: 0o700 });
  await writeWhole(join(state, 'trusted.pem'), rootCertificates.join('\n'), 0o644);
  return join(state, 'trusted.pem');
}
