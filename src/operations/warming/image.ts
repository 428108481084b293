import { z } from 'zod';
import { messageOf } from '../../base/errors.ts';
import { collectBody } from '../../base/http.ts';
import { parseJson } from '../../base/json.ts';
import { quotable } from '../../base/text.ts';
import { splitImage } from '../../config/blocks/warm.ts';
import { MAX_MANIFEST_BYTES } from '../../protocols/oci/content.ts';
import { parseDigest } from '../../protocols/oci/endpoint.ts';
import { locateImage } from '../../protocols/oci/location.ts';
import { acceptAnyManifest } from '../../protocols/oci/media-types.ts';
import { type OwnReader, type OwnRequest, type Warmed, warmingFailure } from './reader.ts';

/** Manifests and blobs, over all platforms. */
const MAX_PARTS = 2000;

const descriptor = z.object({
  digest: z.string().refine(parseDigest),
  urls: z.array(z.string()).nullish(),
  platform: z.object({ os: z.string(), architecture: z.string(), variant: z.string().nullish() }).nullish(),
});
const manifestSchema = z.object({
  manifests: z.array(descriptor).nullish(),
  config: descriptor.nullish(),
  layers: z.array(descriptor).nullish(),
});

type Descriptor = z.output<typeof descriptor>;

/** An index may leave out an architecture's first variant. */
const PLAIN_VARIANTS: Readonly<Record<string, string>> = { amd64: 'v1', arm64: 'v8' };

function platformOf({ platform }: Descriptor): string | undefined {
  if (!platform) return undefined;
  const { os, architecture, variant } = platform;
  return [os, architecture, variant || PLAIN_VARIANTS[architecture]].filter(Boolean).join('/');
}

function chosen(manifests: readonly Descriptor[], platforms: readonly string[]): Descriptor[] {
  const wanted = manifests.filter((each) => {
    const own = platformOf(each);
    return own === undefined || platforms.some((name) => name === 'all' || `${own}/`.startsWith(`${name}/`));
  });
  if (wanted.length > 0) return wanted;
  const offered = quotable([...new Set(manifests.map(platformOf))].join(', '));
  throw warmingFailure(`it has no image for ${platforms.join(' or ')}, but for ${offered || 'nothing'}`);
}

/** The request for a path under the image's repository, by default its manifest. */
export function imageRequest({ context }: OwnReader, image: string, path?: string): OwnRequest {
  const { name = '', reference } = splitImage(image) ?? {};
  const location = locateImage(name, {}, context);
  if (!context.config.oci) throw warmingFailure('images need strategy oci');
  if (!location) throw warmingFailure('that is not the name of an image');
  // In place, a login reaches the registry whatever `logins` says, which is about those of clients.
  const inPlace = context.origins.listed.find((origin) => origin === location.origin);
  const repository = inPlace ? location.name : location.clientName;
  const headers = { accept: acceptAnyManifest(undefined) };
  return { target: `/v2/${repository}/${path ?? `manifests/${reference}`}`, inPlace, headers };
}

/** One part at a time, so that warming takes one of the registry's places for fills. */
export async function pullImage(
  reader: OwnReader,
  { name, platforms }: { readonly name: string; readonly platforms: readonly string[] },
  warmed: Warmed,
  signal: AbortSignal,
): Promise<void> {
  async function pullPart(path: string): Promise<string[]> {
    const request = imageRequest(reader, name, path);
    const login = await reader.loginFor(reader.match(request));
    const answer = await reader.open({ ...request, headers: { ...request.headers, ...login } }, signal);
    if (path.startsWith('blobs/')) return warmed.take(answer).then(() => []);
    await warmed.check(answer);
    const bytes = await collectBody(answer.reply.body, MAX_MANIFEST_BYTES);
    warmed.count(answer, bytes.length);
    const { data } = manifestSchema.safeParse(parseJson(bytes));
    if (!data) throw warmingFailure('its manifest cannot be read');
    if (data.manifests) return chosen(data.manifests, platforms).map(({ digest }) => `manifests/${digest}`);
    // Clients fetch a layer that has URLs of its own from those, and the registry need not have it.
    const blobs = [data.config ?? [], data.layers ?? []].flat().filter(({ urls }) => !urls?.length);
    return blobs.map(({ digest }) => `blobs/${digest}`);
  }

  const paths = new Set([`manifests/${splitImage(name)?.reference}`]);
  for (const path of paths) {
    const listed = await pullPart(path).catch((error) => {
      throw paths.size > 1 ? warmingFailure(`${path}: ${messageOf(error)}`) : error;
    });
    for (const each of listed) paths.add(each);
    if (paths.size > MAX_PARTS) throw warmingFailure(`it has more than ${MAX_PARTS} manifests and blobs`);
  }
}
