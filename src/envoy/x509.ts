/** Making and reading the certificates of an authority and its leaves. Keys and certificates pass as PEM text. */
import {
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  type KeyObject,
  randomBytes,
  webcrypto,
  X509Certificate,
} from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { isIP } from 'node:net';
import * as x509 from '@peculiar/x509';
import { sha256Hex } from '../base/hash.ts';
import { replaceFile } from '../base/replace-file.ts';
import { certificatesIn } from '../base/system-authorities.ts';
import { HOUR_MS } from '../base/units.ts';

export const DAY_MS = 24 * HOUR_MS;
const AUTHORITY_LIFETIME_MS = 3650 * DAY_MS;
const CURVES: Readonly<Record<string, string>> = { prime256v1: 'P-256', secp384r1: 'P-384', secp521r1: 'P-521' };

export interface Authority {
  readonly certificate: x509.X509Certificate;
  /** Its own certificate, and then any that its file holds above it. */
  readonly chain: readonly string[];
  readonly key: string;
}

export interface Leaf {
  readonly chain: string;
  readonly key: string;
}

export async function writeWhole(path: string, text: string, mode: number): Promise<void> {
  await replaceFile(path, `${text.trimEnd()}\n`, mode);
}

export function newKeyPem(): string {
  return String(generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({ type: 'pkcs8', format: 'pem' }));
}

function algorithmOf({ asymmetricKeyType, asymmetricKeyDetails }: KeyObject) {
  if (asymmetricKeyType === 'rsa') return { name: 'RSASSA-PKCS1-v1_5', hash: 'SHA-256' };
  const namedCurve = CURVES[asymmetricKeyDetails?.namedCurve ?? ''];
  if (!namedCurve) throw new Error('the key must be RSA, or ECDSA on a NIST curve');
  return { name: 'ECDSA', namedCurve, hash: 'SHA-256' };
}

async function signer(pem: string) {
  const key = createPrivateKey(pem);
  const [signingAlgorithm, bytes] = [algorithmOf(key), key.export({ type: 'pkcs8', format: 'der' })];
  return {
    signingAlgorithm,
    signingKey: await webcrypto.subtle.importKey('pkcs8', bytes, signingAlgorithm, false, ['sign']),
  };
}

function publicKeyOf(pem: string): x509.PublicKey {
  return new x509.PublicKey(createPublicKey(pem).export({ type: 'spki', format: 'der' }));
}

/** From a day ago, for a client whose clock is behind. */
function validFor(nowMs: number, lifetimeMs: number): { serialNumber: string; notBefore: Date; notAfter: Date } {
  const startMs = nowMs - DAY_MS;
  return {
    serialNumber: `01${randomBytes(15).toString('hex')}`,
    notBefore: new Date(startMs),
    notAfter: new Date(startMs + lifetimeMs),
  };
}

/** Its name follows from its key, so a leaf holds under every certificate that is made for that key. */
export async function selfSigned(
  title: string,
  key: string,
  extensions: readonly x509.Extension[],
  nowMs: number,
): Promise<string> {
  const publicKey = publicKeyOf(key);
  const name = `CN=${title} ${sha256Hex(Buffer.from(publicKey.rawData)).slice(0, 8)}`;
  const certificate = await x509.X509CertificateGenerator.create({
    ...validFor(nowMs, AUTHORITY_LIFETIME_MS),
    ...(await signer(key)),
    subject: name,
    issuer: name,
    publicKey,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      await x509.SubjectKeyIdentifierExtension.create(publicKey),
      ...extensions,
    ],
  });
  return certificate.toString('pem');
}

/** Throws, with the cause in plain words, unless the two files are an authority and its key. */
export async function readAuthority(certFile: string, keyFile: string): Promise<Authority> {
  const [chain, key] = [certificatesIn(await readFile(certFile, 'utf8')), await readFile(keyFile, 'utf8')];
  const [own] = chain;
  if (!own) throw new Error(`${certFile} holds no PEM certificate`);
  if (!key.includes('PRIVATE KEY-----') || key.includes('ENCRYPTED'))
    throw new Error(`${keyFile} holds no PEM key, or one that needs a passphrase`);
  const parsed = new X509Certificate(own);
  if (!parsed.ca) throw new Error(`the first certificate in ${certFile} is not a CA's`);
  if (!parsed.checkPrivateKey(createPrivateKey(key))) throw new Error('the key is not that of the first certificate');
  algorithmOf(parsed.publicKey);
  return { certificate: new x509.X509Certificate(parsed.raw), chain, key };
}

export async function issueLeaf(
  { certificate: issuer, chain, key: issuerKey }: Authority,
  hosts: readonly string[],
  nowMs: number,
  lifetimeMs: number,
): Promise<Leaf> {
  const key = newKeyPem();
  const keyId = issuer.getExtension(x509.SubjectKeyIdentifierExtension)?.keyId;
  const certificate = await x509.X509CertificateGenerator.create({
    ...validFor(nowMs, lifetimeMs),
    ...(await signer(issuerKey)),
    subject: 'CN=cachew',
    issuer: issuer.subjectName,
    publicKey: publicKeyOf(key),
    extensions: [
      new x509.SubjectAlternativeNameExtension(
        [...new Set(hosts)].map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value })),
      ),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      ...(keyId ? [new x509.AuthorityKeyIdentifierExtension(keyId)] : []),
    ],
  });
  // A root is left out: the client has its own copy, whose name constraints may be older than ours.
  const intermediates = chain.filter((pem) => {
    const { subject, issuer: above } = new X509Certificate(pem);
    return subject !== above;
  });
  return { chain: [certificate.toString('pem'), ...intermediates].join('\n'), key };
}
