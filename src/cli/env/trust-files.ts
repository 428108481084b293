/** Most tools take one file in place of the machine's authorities, so that file must hold them too. */
import { createHash, X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { CacheError, ignoreMissing } from '../../base/errors.ts';
import { replaceFile } from '../../base/replace-file.ts';
import { certificatesIn, systemCaFile } from '../../base/system-authorities.ts';
import { PROXY_CA_TITLE } from '../../origin/proxy-route.ts';

/** Each names a PEM file, and is listed with the tools that read it. */
export const CA_VARIABLES: Readonly<Record<string, string>> = {
  SSL_CERT_FILE: "Go, skopeo, Python's ssl, and other users of OpenSSL",
  GIT_SSL_CAINFO: 'git and Git LFS',
  CURL_CA_BUNDLE: 'curl',
  NODE_EXTRA_CA_CERTS: 'Node and npm',
  REQUESTS_CA_BUNDLE: "Python's requests and pip",
  CARGO_HTTP_CAINFO: 'cargo',
};

/** It guards nothing, and Java reads the certificates without it. */
const TRUST_STORE_PASSWORD = 'changeit';

function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

function shortText(text: string): Buffer {
  return Buffer.concat([uint32(text.length).subarray(2), Buffer.from(text)]);
}

/** JKS, which every Java reads. `keytool` would take a JVM for each certificate, and Java may be installed later. */
function javaKeyStore(certificates: readonly Buffer[]): Buffer {
  const [magic, version, trustedEntry, noDate] = [0xfeedfeed, 2, 2, Buffer.alloc(8)];
  const entries = certificates.flatMap((der, index) => [
    ...[uint32(trustedEntry), shortText(`ca-${index}`), noDate],
    ...[shortText('X.509'), uint32(der.length), der],
  ]);
  const store = Buffer.concat([uint32(magic), uint32(version), uint32(certificates.length), ...entries]);
  const password = Buffer.from(TRUST_STORE_PASSWORD, 'utf16le').swap16();
  return Buffer.concat([store, createHash('sha1').update(password).update('Mighty Aphrodite').update(store).digest()]);
}

function parseAll(pem: string): X509Certificate[] {
  return certificatesIn(pem).flatMap((each) => {
    try {
      return [new X509Certificate(each)];
    } catch {
      // One damaged entry would make Java refuse the whole store.
      return [];
    }
  });
}

export async function writeTrustFiles(
  ca: string,
  directory: string,
  environment: NodeJS.ProcessEnv,
): Promise<{ bundleFile: string; trustStoreFile: string }> {
  const own = parseAll(ca);
  if (own.length === 0) throw new CacheError('bad-ca', "what should be the proxy's CA is no PEM certificate");
  const system = systemCaFile();
  const files = new Set([system, ...Object.keys(CA_VARIABLES).map((name) => environment[name])]);
  const texts = await Promise.all([...files].map((file) => file && readFile(file, 'utf8').catch(ignoreMissing)));
  const trusted = parseAll([...texts, ...(system ? [] : rootCertificates)].join('\n'));
  // An earlier certificate of the proxy has the same name and fewer hosts, and a client takes the first that it finds.
  const others = trusted.filter(({ subject }) => !subject?.includes(PROXY_CA_TITLE));
  const all = [...new Map([...own, ...others].map((each) => [each.fingerprint256, each])).values()];
  return {
    bundleFile: await replaceFile(join(directory, 'bundle.pem'), all.join('')),
    trustStoreFile: await replaceFile(join(directory, 'truststore.jks'), javaKeyStore(all.map(({ raw }) => raw))),
  };
}
