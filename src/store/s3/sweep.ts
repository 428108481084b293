import { HOUR_MS } from '../../base/units.ts';
import { decodeManifest, MAX_SEALED_MANIFEST_BYTES } from '../common/sealed.ts';
import { expiryMs } from '../contract.ts';
import type { Listed, S3Bucket } from './bucket.ts';
import { bodyName, entryNameOf, MANIFEST_SUFFIX } from './layout.ts';

/** A body with no manifest, or an unfinished upload, may be another replica's work in progress until it is this old. */
const ABANDONED_MS = 6 * HOUR_MS;

async function sweepEntry(
  bucket: S3Bucket,
  objects: readonly Listed[],
  maxTtlMs: number,
  nowMs: number,
): Promise<void> {
  const listed = objects.find(({ name }) => name.endsWith(MANIFEST_SUFFIX));
  const bodies = objects.filter((object) => object !== listed);
  if (listed && bodies.length <= 1 && nowMs - listed.modifiedAtMs < maxTtlMs) return;
  const stored = listed && (await bucket.get(listed.name, MAX_SEALED_MANIFEST_BYTES));
  const manifest = listed && stored && decodeManifest(listed.name.slice(0, -MANIFEST_SUFFIX.length), stored.bytes);
  const live = manifest && expiryMs(manifest.record, maxTtlMs) > nowMs;
  if (listed && stored && !live) await bucket.delete(listed.name);
  for (const { name, modifiedAtMs } of bodies) {
    const unwanted = manifest && name === bodyName(manifest) ? !live : nowMs - modifiedAtMs > ABANDONED_MS;
    if (unwanted) await bucket.delete(name);
  }
}

/** Removes what has expired, and what a replica left behind when it died. A listing keeps an entry's objects together. */
export async function sweep(bucket: S3Bucket, maxTtlMs: number, nowMs: number): Promise<void> {
  let objects: Listed[] = [];
  for await (const object of bucket.list('')) {
    const entry = entryNameOf(object.name);
    if (!entry) continue;
    if (objects[0] && entryNameOf(objects[0].name) !== entry) {
      await sweepEntry(bucket, objects, maxTtlMs, nowMs);
      objects = [];
    }
    objects.push(object);
  }
  await sweepEntry(bucket, objects, maxTtlMs, nowMs);
  for await (const upload of bucket.uploads('')) {
    if (entryNameOf(upload.name) && nowMs - (upload.startedAtMs ?? nowMs) > ABANDONED_MS) await bucket.abort(upload);
  }
}
