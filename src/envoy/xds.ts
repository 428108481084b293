/** Envoy's file-based xDS: it reads a file of resources again whenever another is renamed to that name. */
import { mkdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { sha256Hex } from '../base/hash.ts';
import { writeWhole } from './x509.ts';

export const SECRET_TYPE = 'type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret';

export interface XdsFile {
  readonly path: string;
  /** Envoy's statistics show it once the file is in force. */
  readonly version: string;
  readonly resources: readonly object[];
}

export function fileSource(path: string): object {
  return { path_config_source: { path }, resource_api_version: 'V3' };
}

export function xdsFile(path: string, type: string, untyped: readonly object[]): XdsFile {
  const resources = untyped.map((resource) => ({ '@type': type, ...resource }));
  return { path, version: sha256Hex(path + JSON.stringify(resources)).slice(0, 16), resources };
}

/** Envoy leaves alone each resource that has not changed. */
export async function writeXdsFile({ path, version, resources }: XdsFile): Promise<void> {
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  await writeWhole(path, JSON.stringify({ version_info: version, resources }), 0o600);
}
