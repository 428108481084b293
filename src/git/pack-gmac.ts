/**
 * A second checksum of a pack, which the cache makes of bytes that have matched the pack's own.
 *
 * SHA-1 takes as long as the rest of a download on a fast network. This is the 128-bit tag of AES-GCM with the pack as
 * associated data (GMAC, NIST SP 800-38D), which is about ten times as fast. Its key is no secret, since it is there to
 * find damage. Neither checksum would stop a forger, who could replace the expected value too.
 */
import { type CipherGCM, createCipheriv } from 'node:crypto';

const KEY = Buffer.alloc(16);
const NONCE = Buffer.alloc(12);

export class PackGmac {
  readonly #cipher: CipherGCM = createCipheriv('aes-128-gcm', KEY, NONCE);

  update(data: Buffer): void {
    this.#cipher.setAAD(data);
  }

  /** In hex. Call it once. */
  digest(): string {
    this.#cipher.final();
    return this.#cipher.getAuthTag().toString('hex');
  }
}
