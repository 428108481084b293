/**
 * A body is written, then ended, then committed; whoever began it releases its spool, at whichever step they stop.
 *
 * Readers follow the spool while it is written. Its end is their proof that the body is whole, so it comes only after the
 * verifier has agreed. A purge may come at any moment, and the commit finds that out from the key's epochs.
 */
import { randomUUID } from 'node:crypto';
import { CacheError } from '../base/errors.ts';
import { filterHeaders } from '../base/http.ts';
import type { EntryHead, EntryRecord } from '../store/contract.ts';
import { OWNER_VERSION, RECORDS } from '../store/owner.ts';
import type { Spool } from '../store/spool.ts';
import { SMALL_BODY_BYTES, type Store } from '../store/store.ts';
import { type Keys, plainKey, type ResolvedKey } from './keys.ts';
import type { Admission, CachePlan, EntryAddress } from './plan.ts';

export interface EntryTarget {
  readonly store: Store;
  readonly keys: Keys;
  readonly address: EntryAddress;
  readonly key: ResolvedKey;
  readonly plan?: CachePlan;
  /** When the request for the body began. */
  readonly askedAtMs: number;
}

/** One admitted body on its way through its verifier into a spool, and from there into the store. */
export class EntryWriter {
  readonly bodyId: string = randomUUID();
  readonly spool: Spool;
  /** A 304 may renew it while the body is still coming. */
  head: EntryHead;
  /** The verifier's reason not to store the body. It is set before any reader comes to the end. */
  declined: string | undefined;
  readonly #target: EntryTarget;
  readonly #admission: Admission;
  #lastByte: Buffer | undefined;

  private constructor(target: EntryTarget, admission: Admission, spool: Spool) {
    this.#target = target;
    this.#admission = admission;
    this.spool = spool;
    this.head = {
      status: admission.status,
      headers: filterHeaders(admission.headers, (name) => name !== 'content-length'),
      notes: admission.notes ?? {},
      checkedAtMs: target.askedAtMs,
    };
  }

  /** Gives the reason instead when the store has no room for the body. */
  static async begin(target: EntryTarget, admission: Admission): Promise<EntryWriter | 'too-large' | 'disk-short'> {
    if ((admission.sizeBytes ?? 0) > target.store.maxObjectBytes) return 'too-large';
    const spool = await target.store.createSpool();
    return spool ? new EntryWriter(target, admission, spool) : 'disk-short';
  }

  /** An empty body has no last byte to hold back, so it is shared only once it has been verified. */
  get shareable(): boolean {
    return (this.#admission.verifier?.shareable ?? true) && this.#admission.sizeBytes !== 0;
  }

  get sizeBytes(): number | undefined {
    return this.spool.ended ? this.spool.sizeBytes : this.#admission.sizeBytes;
  }

  write(chunk: Buffer): Promise<void> {
    return this.#append(this.#admission.verifier?.push(chunk) ?? [chunk]);
  }

  /** Ends the readers' streams cleanly, or throws. Gives the reason if the body is not to be stored. */
  async end(): Promise<string | undefined> {
    const verdict = this.#admission.verifier?.end();
    this.declined = verdict?.declined;
    if (verdict) await this.#append(verdict.tail);
    const { sizeBytes } = this.#admission;
    if (sizeBytes && !this.#lastByte) throw wrongLength(sizeBytes);
    if (this.#lastByte) await this.spool.append(this.#lastByte);
    this.spool.end();
    return verdict?.declined ?? (this.spool.overflowed ? 'disk-short' : undefined);
  }

  record(): EntryRecord {
    const { expiresAtMs, purgesAlso, uploaded } = this.#admission;
    const immutable = this.#target.address.lifetime === 'digest';
    return {
      ...this.head,
      bodyId: this.bodyId,
      sizeBytes: this.spool.sizeBytes,
      immutable,
      expiresAtMs,
      purgesAlso,
      uploaded,
      owner: { version: OWNER_VERSION, name: this.#admission.owner ?? this.#ownerByPlan() },
    };
  }

  /**
   * False if no tier took it, or a purge has come between. An upload dates from its end, so it outlives an earlier purge.
   * `isCurrent` is asked last of all, since the entry may be deleted or replaced while its epochs are being kept.
   */
  async commit(isCurrent: () => boolean = () => true): Promise<boolean> {
    const { store, keys, key, address } = this.#target;
    if (this.#admission.uploaded) return store.commit(await keys.ofUpload(address), this.record(), this.spool);
    return (await keys.keep(key)) && isCurrent() && store.commit(plainKey(key), this.record(), this.spool);
  }

  /** A listing that is too large to pass for a record, as a package's index may be, takes its protocol's room. */
  #ownerByPlan(): string {
    const { plan } = this.#target;
    return !plan || (plan.holds && this.spool.sizeBytes <= SMALL_BODY_BYTES) ? RECORDS : plan.subject.protocol;
  }

  /** A reader that was told the length takes its last byte for success, so that byte waits for the verifier. */
  async #append(pieces: Buffer[]): Promise<void> {
    let bytes = Buffer.concat(pieces);
    if (bytes.length === 0) return;
    const { sizeBytes } = this.#admission;
    const total = this.spool.sizeBytes + bytes.length;
    if (sizeBytes !== undefined && (total > sizeBytes || this.#lastByte)) throw wrongLength(sizeBytes);
    if (total === sizeBytes) {
      this.#lastByte = bytes.subarray(-1);
      bytes = bytes.subarray(0, -1);
    }
    await this.spool.append(bytes);
  }
}

function wrongLength(sizeBytes: number): CacheError {
  return new CacheError('wrong-size', `the body is not the ${sizeBytes} bytes that were announced`, { status: 502 });
}
