/** What Go promises never to change is kept for good, once it has shown itself to be that and no error page. */
import type { Recognizer } from '../../http-cache/lifetimes.ts';
import type { ModulePath } from './module-path.ts';

export function recognizerOf({ kind, version }: ModulePath): Recognizer | undefined {
  if (version === undefined) return undefined;
  if (kind === 'zip') return (start) => start.toString('latin1', 0, 4) === 'PK\x03\x04';
  if (kind === 'mod') return (start) => /^\s*module\b/m.test(start.toString());
  // The proxy may resolve even a full version to another, as it does v2.0.0 to v2.0.0+incompatible.
  return (start) => /"Version"\s*:\s*"([^"]*)"/.exec(start.toString())?.[1] === version;
}
