/** How a running process takes up another config. */
import { isDeepStrictEqual } from 'node:util';
import { toKebabCase } from './fields.ts';
import type { Config } from './schema.ts';

/** A change for which all has been read and checked, and nothing is yet in force. Call one of the two. */
export interface ConfigChange {
  apply(): Promise<void>;
  discard?(): Promise<void>;
}

const CACHES = ['memory', 'disk', 'redis', 's3'] as const;

/** `tls` stands for its `bind`, and for whether there is such a block. */
export type FixedKey = keyof Config;

/** What the service reads only when it starts. */
export const FIXED_IN_SERVICE: readonly FixedKey[] = ['state', 'listen', 'ticketSecret', 'idleTimeout', ...CACHES];
/** What ties an Envoy to its ports and to that service. */
export const FIXED_IN_ENVOY: readonly FixedKey[] = ['state', 'listen', 'idleTimeout', 'bind', 'tls'];

function changedNames(key: FixedKey, before: unknown, after: unknown): string[] {
  if (isDeepStrictEqual(before, after)) return [];
  const isCache = CACHES.some((cache) => cache === key);
  const name = isCache ? `cache ${key}` : toKebabCase(key);
  if (!before || !after || !(isCache || key === 'listen' || key === 'tls' || key === 'log')) return [name];
  const [old, next] = [before, after] as [Record<string, unknown>, Record<string, unknown>];
  return Object.keys({ ...old, ...next })
    .filter((field) => !isDeepStrictEqual(old[field], next[field]))
    .map((field) => `${toKebabCase(field)} in ${name}`);
}

/** `edited` with the running values of the `fixed` keys, and the names of those that the edit would have changed. */
export function withFixedKeys(
  running: Config,
  edited: Config,
  fixed: readonly FixedKey[],
): { readonly config: Config; readonly needRestart: string[] } {
  const held: Partial<Config> = Object.fromEntries(fixed.map((key) => [key, running[key]]));
  if (held.tls && edited.tls) held.tls = { ...edited.tls, bind: held.tls.bind };
  if (running.log?.json !== edited.log?.json)
    held.log = { level: edited.log?.level ?? 'info', json: running.log?.json };
  const written = { ...edited, log: edited.log ?? { level: 'info' } };
  const needRestart = (Object.keys(held) as FixedKey[]).flatMap((key) => changedNames(key, held[key], written[key]));
  return { config: { ...edited, ...held }, needRestart };
}
