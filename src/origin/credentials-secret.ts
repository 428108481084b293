import { createReadStream } from 'node:fs';
import { CacheError, codeOf } from '../base/errors.ts';
import { formatBytes, KIB } from '../base/units.ts';
import type { SecretSource } from '../config/blocks/credentials.ts';

const MAX_SECRET_BYTES = 64 * KIB;

/** A caller may be shown this, so `what` names the config key and not the file. */
export function unusableSecret(what: string, problem: string): CacheError {
  return new CacheError('bad-credentials', `${what} ${problem}`, { status: 502 });
}

/** Gives the secret without the white space around it. */
export async function readSecret(source: SecretSource, what: string): Promise<string> {
  const bytes =
    'value' in source
      ? Buffer.from(source.value)
      : await createReadStream(source.file, { end: MAX_SECRET_BYTES })
          .toArray()
          .then(Buffer.concat, (error) => Promise.reject(unusableSecret(what, `cannot be read (${codeOf(error)})`)));
  if (bytes.length > MAX_SECRET_BYTES) throw unusableSecret(what, `is larger than ${formatBytes(MAX_SECRET_BYTES)}`);
  const secret = bytes.toString('utf8').trim();
  if (/[\0\uFFFD]/.test(secret)) throw unusableSecret(what, 'is not UTF-8 text; save it as UTF-8');
  if (secret === '') throw unusableSecret(what, 'is empty');
  return secret;
}
