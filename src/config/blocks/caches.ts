import { parseAddress, withoutBrackets } from '../../base/address.ts';
import { HOUR_MS, SECOND_MS } from '../../base/units.ts';
import {
  block,
  type FileContext,
  flag,
  listOf,
  megabytes,
  one,
  oneLine,
  parsed,
  path,
  positiveDuration,
  positiveInteger,
  text,
} from '../fields.ts';
import { sharesField } from './shares.ts';

const maxTtl = positiveDuration.default(24 * HOUR_MS);

/** A JavaScript Map holds 2 ** 24 keys, and one that keeps deleting and adding needs half of that spare. */
const maxEntries = positiveInteger.refine((count) => count <= 8_000_000, 'must be 8000000 or less').default(2_000_000);

/** A size in bytes would be no limit at all. */
const memoryLimitMb = megabytes.refine((mb) => mb < 10_000_000, 'is in MiB, not in bytes');

/** A request makes several look-ups, and Envoy waits five seconds for them all. */
const lookupTimeout = positiveDuration.refine((ms) => ms <= 3 * SECOND_MS, 'must be "3s" or less');

function objectLimitMb(defaultMb: number, maxMb: number) {
  return megabytes.refine((mb) => mb <= maxMb, `must be ${maxMb} or less`).default(defaultMb);
}

function matching(pattern: RegExp, expected: string) {
  return parsed((value) => (pattern.test(value) ? value : undefined), expected);
}

function parseRedisUrl(value: string) {
  const url = URL.canParse(value) ? new URL(value) : undefined;
  if (!url?.hostname || !/^rediss?:$/.test(url.protocol) || !/^(\/\d{0,5})?$/.test(url.pathname)) return undefined;
  if (url.search || url.hash) return undefined;
  try {
    return {
      host: withoutBrackets(url.hostname),
      port: url.port ? Number(url.port) : undefined,
      tls: url.protocol === 'rediss:',
      username: decodeURIComponent(url.username) || undefined,
      password: decodeURIComponent(url.password) || undefined,
      db: Number(url.pathname.slice(1)),
    };
  } catch {
    return undefined;
  }
}

const REDIS_URL =
  'a URL such as "redis://host:6379/0" or "rediss://user:password@host", with no query; a password that has / ? # or % goes in the password key';

const redisNode = parsed((value) => {
  const address = parseAddress(value);
  return address?.host && !/[@/\s]/.test(address.host) ? address : undefined;
}, 'a host and a port, such as "redis-1:6379"');

function redisBlock(file: FileContext) {
  return block({
    url: parsed(parseRedisUrl, REDIS_URL),
    username: oneLine.optional(),
    password: text.optional(),
    caFile: path(file).optional(),
    cluster: flag.default(false),
    sentinelMaster: oneLine.optional(),
    sentinelUsername: oneLine.optional(),
    sentinelPassword: text.optional(),
    nodes: listOf(redisNode).default([]),
    prefix: matching(/^[\w.:-]{1,64}$/, 'up to 64 letters, digits and the signs _ . : -').default('cachew'),
    limitMb: memoryLimitMb.optional(),
    shares: sharesField(file),
    maxObjectMb: objectLimitMb(64, 4096),
    maxTtl,
    timeout: lookupTimeout.default(500),
  }).superRefine((redis, context) => {
    const refuse = (key: string, message: string): void => context.addIssue({ code: 'custom', path: [key], message });
    if (redis.cluster && redis.sentinelMaster) refuse('cluster', 'cannot be used with sentinel-master');
    if (redis.cluster && redis.url.db !== 0) refuse('url', 'must name database 0, the only one that a cluster has');
    if (redis.sentinelPassword && !redis.sentinelMaster) refuse('sentinelPassword', 'needs sentinel-master');
    if (redis.sentinelUsername && !redis.sentinelPassword) refuse('sentinelUsername', 'needs sentinel-password');
    if (redis.nodes.length && !redis.cluster && !redis.sentinelMaster) {
      refuse('nodes', 'needs cluster = true or sentinel-master');
    }
    if (redis.caFile && !redis.url.tls) refuse('caFile', 'needs a rediss:// url');
  });
}

function isS3Endpoint(value: string): boolean {
  const spelled = value.includes('://') ? value : `https://${value}`;
  const url = URL.canParse(spelled) ? new URL(spelled) : undefined;
  return url !== undefined && /^https?:$/.test(url.protocol) && !(url.username || url.password || url.search);
}

/** Consoles show a bucket's own URL. Objects could be stored through one, but never listed, and so never purged. */
function namesBucket({ endpoint = '', bucket }: { endpoint?: string | undefined; bucket: string }): boolean {
  const [host = '', ...folders] = endpoint
    .replace(/^\w+:\/\//, '')
    .split('/')
    .filter(Boolean);
  const rest = host.startsWith(`${bucket}.`) ? host.slice(bucket.length + 1) : '';
  return folders.at(-1) === bucket || /^s3[.-].*amazonaws\.com$|^\w+\.digitaloceanspaces\.com$/.test(rest);
}

function s3Block(file: FileContext) {
  return block({
    bucket: matching(/^[a-zA-Z0-9][\w.-]{1,254}$/, 'the name of a bucket, with no s3:// and no slash'),
    endpoint: oneLine.refine(isS3Endpoint, 'must be a host, or an http:// or https:// URL with no login').optional(),
    useSsl: flag.default(true),
    region: matching(/^[a-zA-Z0-9-]{1,63}$/, 'a region such as "us-west-2"').optional(),
    pathStyle: flag.optional(),
    caFile: path(file).optional(),
    accessKeyId: oneLine.optional(),
    secretAccessKey: oneLine.optional(),
    sessionToken: oneLine.optional(),
    prefix: parsed(
      (value) => /^\/?(?=.{1,201}$)(\w[\w.-]*(?:\/\w[\w.-]*)*)\/?$/.exec(value)?.[1],
      'a folder such as "ci/cachew"',
    ).default('cachew'),
    maxObjectMb: objectLimitMb(50_000, 75_000),
    maxTtl,
    timeout: lookupTimeout.default(1500),
  })
    .refine(
      (s3) => !s3.accessKeyId === !s3.secretAccessKey,
      'needs both access-key-id and secret-access-key, or neither',
    )
    .refine((s3) => !namesBucket(s3), { path: ['endpoint'], message: "must leave out the bucket's name" })
    .refine((s3) => !s3.sessionToken || s3.accessKeyId, 'needs access-key-id with session-token');
}

export type RedisConfig = ReturnType<ReturnType<typeof redisBlock>['parse']>;
export type S3Config = ReturnType<ReturnType<typeof s3Block>['parse']>;

/** Every `cache NAME { … }` block. */
export function cacheBlocks(file: FileContext) {
  const shares = sharesField(file);
  return {
    memory: one(block({ limitMb: memoryLimitMb.default(256), shares, maxTtl })),
    disk: one(block({ root: path(file).optional(), limitMb: megabytes.default(20_000), shares, maxEntries, maxTtl })),
    redis: one(redisBlock(file)),
    s3: one(s3Block(file)),
  };
}

/** What is on when the file has no `cache` block. */
export const DEFAULT_CACHES: readonly string[] = ['memory', 'disk'];
