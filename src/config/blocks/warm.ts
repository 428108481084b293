import type { z } from 'zod';
import { HOUR_MS } from '../../base/units.ts';
import { block, duration, listOf, parsed } from '../fields.ts';
import { snapshotFields } from './snapshots.ts';

const MAX_LISTED = 1000;
const MAX_NAME_CHARACTERS = 4000;
const MAX_PLATFORMS = 50;
const IMAGE =
  /^(?<name>[a-zA-Z0-9._:[\]-]+(?:\/[a-z0-9._-]+)+|[a-z0-9._-]+)(?::(?<tag>\w[\w.-]{0,127}))?(?:@(?<digest>sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128}))?$/;
/** What `uname -m` calls them. */
const ARCHITECTURES: Readonly<Record<string, string>> = { x86_64: 'amd64', aarch64: 'arm64' };

/** `reference` is a digest or a tag. As for Docker, a digest wins, and with neither the tag is `latest`. */
export function splitImage(text: string): { name: string; reference: string } | undefined {
  const { name, tag = 'latest', digest } = IMAGE.exec(text)?.groups ?? {};
  return name ? { name, reference: digest ?? tag } : undefined;
}

export const warmImage = parsed((value) => {
  const image = value.replace(/^(docker|oci):\/\//, '');
  return image.length <= MAX_NAME_CHARACTERS && splitImage(image) ? image : undefined;
}, 'an image as it is pulled, such as "node:22" or "ghcr.io/acme/app@sha256:…"');

export const warmDownload = parsed((value) => {
  const isPath = /^\/\w/.test(value);
  const spelled = isPath ? `http://cache${value}` : value;
  const url = value.length <= MAX_NAME_CHARACTERS && URL.canParse(spelled) ? new URL(spelled) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password) return undefined;
  return (isPath ? '' : url.origin) + url.pathname + url.search;
}, 'an http:// or https:// URL with no login, or a path on the cache such as "/gomod/…"');

const platform = parsed((value) => {
  if (!/^(all|\w{1,32}\/\w{1,32}(\/[\w.]{1,32})?)$/i.test(value)) return undefined;
  return value.toLowerCase().replace(/x86_64|aarch64/, (name) => ARCHITECTURES[name] ?? name);
}, 'a platform such as "linux/arm64" or "linux/arm/v7", or "all"');

export const warmPlatforms = listOf(platform)
  .min(1, 'must not be empty')
  .max(MAX_PLATFORMS, `may have ${MAX_PLATFORMS} at most`);

export const DEFAULT_PLATFORMS: readonly string[] = ['linux/amd64'];

function warmList(item: z.ZodType<string, string>) {
  return listOf(item).max(MAX_LISTED, `may have ${MAX_LISTED} at most`).default([]);
}

export const warmBlock = block({
  repositories: snapshotFields.warm,
  images: warmList(warmImage),
  downloads: warmList(warmDownload),
  platforms: warmPlatforms.default([...DEFAULT_PLATFORMS]),
  interval: duration.default(HOUR_MS),
});
