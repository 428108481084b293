import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { keyedHash } from '../../base/hash.ts';

const CIPHER = 'aes-256-gcm';
const SALT_BYTES = 16;
const TAG_BYTES = 16;
/** Each text has a key of its own, made from its salt, so one nonce serves them all. */
const NONCE = Buffer.alloc(12);

/** Encrypts what a client must hand back unread and unchanged, to this replica or any other. */
export class TokenCipher<Value> {
  readonly #secrets: readonly [string, ...string[]];
  readonly #prefix: string;

  /** `prefix` starts every text, and names its purpose and the version of its format. */
  constructor(secrets: readonly [string, ...string[]], prefix: string) {
    this.#secrets = secrets;
    this.#prefix = prefix;
  }

  close(value: Value): string {
    const salt = randomBytes(SALT_BYTES);
    const cipher = createCipheriv(CIPHER, this.#key(this.#secrets[0], salt), NONCE);
    const sealed = [cipher.update(JSON.stringify(value)), cipher.final()];
    return this.#prefix + Buffer.concat([salt, cipher.getAuthTag(), ...sealed]).toString('base64url');
  }

  /** Whether a text claims to be one of these. */
  recognizes(text: string): boolean {
    return text.startsWith(this.#prefix);
  }

  /** `undefined` for a text that was changed, or closed under a secret that is no longer listed. */
  open(text: string): Value | undefined {
    const bytes = Buffer.from(text.slice(this.#prefix.length), 'base64url');
    if (!this.recognizes(text) || bytes.length <= SALT_BYTES + TAG_BYTES) return undefined;
    for (const secret of this.#secrets) {
      const decipher = createDecipheriv(CIPHER, this.#key(secret, bytes.subarray(0, SALT_BYTES)), NONCE);
      decipher.setAuthTag(bytes.subarray(SALT_BYTES, SALT_BYTES + TAG_BYTES));
      const plain = decipher.update(bytes.subarray(SALT_BYTES + TAG_BYTES));
      try {
        decipher.final();
      } catch {
        continue;
      }
      return JSON.parse(plain.toString());
    }
    return undefined;
  }

  #key(secret: string, salt: Buffer): Buffer {
    return Buffer.from(keyedHash(secret, ['seal', this.#prefix, salt.toString('hex')]), 'hex');
  }
}
