import { existsSync } from 'node:fs';

const SYSTEM_BUNDLES = ['/etc/ssl/certs/ca-certificates.crt', '/etc/pki/tls/certs/ca-bundle.crt', '/etc/ssl/cert.pem'];

/** Where curl finds the machine's authorities. Node's own list would miss a company's. */
export function systemCaFile(): string | undefined {
  return SYSTEM_BUNDLES.find((path) => existsSync(path));
}

/** The certificates in PEM text, without the comments and keys around them. */
export function certificatesIn(pem: string): string[] {
  return pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
}
