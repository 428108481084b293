import { createHash } from 'node:crypto';
import { CacheError } from '../base/errors.ts';
import type { Verifier } from '../engine/plan.ts';

export type DigestAlgorithm = 'sha256' | 'sha512';

/**
 * Proves that a body has the given hash. Put the body's size in the `Admission` when it is known: the engine then
 * checks it, and holds the last byte back until this agrees.
 */
export function digestVerifier(algorithm: DigestAlgorithm | 'sha384' | 'sha1' | 'md5', expectedHex: string): Verifier {
  const hash = createHash(algorithm);
  return {
    shareable: true,
    push(chunk) {
      hash.update(chunk);
      return [chunk];
    },
    end() {
      const actualHex = hash.digest('hex');
      if (actualHex === expectedHex.toLowerCase()) return { tail: [] };
      const message = `the origin sent a body with digest ${algorithm}:${actualHex} for ${algorithm}:${expectedHex}`;
      throw new CacheError('wrong-digest', message, { status: 502 });
    },
  };
}
