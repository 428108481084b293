import { z } from 'zod';
import { CacheError } from '../../base/errors.ts';
import { DEFAULT_PLATFORMS, warmDownload, warmImage, warmPlatforms } from '../../config/blocks/warm.ts';
import type { Config } from '../../config/schema.ts';
import type { WarmOrder } from './warmer.ts';

const SHAPE = 'the body must be {"id": "…"} with either "image" or "download", and perhaps "platforms"';

const orderSchema = z.strictObject({
  id: z.string({ error: 'must be text' }).regex(/^[\w-]{1,64}$/, 'must be up to 64 letters, digits, "-" and "_"'),
  image: warmImage.optional(),
  download: warmDownload.optional(),
  platforms: warmPlatforms.optional(),
});

/** The body of `POST /admin/warm`. */
export function parseWarmOrder(body: unknown, config: Config): WarmOrder {
  const { data, error } = orderSchema.safeParse(body);
  const name = data?.image ?? data?.download;
  if (!data || !name || (data.image && data.download)) {
    const { path: [field] = [], message } = error?.issues[0] ?? {};
    throw new CacheError('bad-body', field ? `${String(field)} ${message}` : SHAPE, { status: 400 });
  }
  const platforms = data.platforms ?? config.warm?.platforms ?? DEFAULT_PLATFORMS;
  return { id: data.id, target: { kind: data.image ? 'image' : 'download', name, platforms } };
}
