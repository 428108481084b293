import type { z } from 'zod';
import { normalizeHost } from '../../base/address.ts';
import {
  block,
  type FileContext,
  flag,
  httpUrl,
  LABEL,
  listOf,
  oneOf,
  parsed,
  path,
  positiveInteger,
  text,
} from '../fields.ts';
import { credentialFields } from './credentials.ts';

function alias({ strategies }: FileContext) {
  const declared = strategies.flatMap(({ reservedName }) => reservedName ?? []);
  /** First path segments that the cache's own routes use. */
  const reserved = ['git', 'v2', ...declared, 'api', 'admin', 'webhooks', 'metrics'];
  return parsed(
    (value) => (/^[a-z0-9][a-z0-9_-]*$/.test(value) && !reserved.includes(value) ? value : undefined),
    `one lower-case word, and none of ${reserved.join(', ')}`,
  );
}

export function defaultOriginUrl(name: string): string {
  return `https://${name === 'docker.io' ? 'registry-1.docker.io' : name}`;
}

export function originBlock(file: FileContext) {
  return block({
    [LABEL]: parsed(normalizeHost, 'labelled with a host name, as in origin "github.com"'),
    alias: alias(file).optional(),
    url: httpUrl.optional(),
    routes: listOf(text).default([]),
    fill: oneOf('shared', 'record').default('shared'),
    mode: oneOf('cache', 'observe').default('cache'),
    /** Whether a login that a client gave for the cache's own name is sent on. Each protocol has its default. */
    logins: oneOf('never', 'fallback', 'first').optional(),
    /** Opens every path of it to `/hermit`, though it is at a private address. */
    hermit: flag.default(false),
    /** The most that each replica sends it. */
    requestsPerMinute: positiveInteger.optional(),
    webhookSecret: text.optional(),
    caFile: path(file).optional(),
    ...credentialFields(file),
  }).transform(({ [LABEL]: name, url, ...rest }) => ({ name, url: url ?? defaultOriginUrl(name), ...rest }));
}

export type OriginConfig = z.output<ReturnType<typeof originBlock>>;
