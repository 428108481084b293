import { z } from 'zod';
import { HOUR_MS, MINUTE_MS } from '../base/units.ts';
import { authorizationFields } from './blocks/authorization.ts';
import { cacheBlocks } from './blocks/caches.ts';
import type { DownloadConfig } from './blocks/downloads.ts';
import { originBlock } from './blocks/origin.ts';
import { downloadBlocks, strategyBlocks } from './blocks/strategies.ts';
import { warmBlock } from './blocks/warm.ts';
import {
  block,
  duration,
  type FileContext,
  flag,
  httpUrl,
  listenAddress,
  listOf,
  many,
  one,
  oneOf,
  path,
  positiveDuration,
  text,
} from './fields.ts';
import { mistakeInHostAndPath, mistakeInPath } from './patterns.ts';

/** People write years for "never", and a timer of over 24 days fires at once. */
const MAX_IDLE_TIMEOUT_MS = 10 * 24 * HOUR_MS;

function tlsBlock(file: FileContext) {
  return block({
    bind: listenAddress.prefault('127.0.0.1:8443'),
    certFile: path(file).optional(),
    keyFile: path(file).optional(),
  }).refine((tls) => !tls.certFile === !tls.keyFile, 'needs both cert-file and key-file, or neither');
}

const logBlock = block({
  level: oneOf('debug', 'info', 'warn', 'error', 'silent').default('info'),
  json: flag.optional(),
});

const ticketSecrets = z.preprocess(
  (value) => (typeof value === 'string' ? [value] : value),
  listOf(text).min(1, 'must not be empty'),
);

function fileSchema(file: FileContext) {
  return block({
    state: path(file).prefault('./state'),
    bind: listenAddress.prefault('127.0.0.1:8080'),
    url: httpUrl.optional(),
    unlistedOrigins: oneOf('public', 'deny').default('public'),
    onFailure: oneOf('forward', 'deny').optional(),
    shutdownTimeout: duration.default(2 * MINUTE_MS),
    idleTimeout: positiveDuration.transform((ms) => Math.min(ms, MAX_IDLE_TIMEOUT_MS)).default(5 * MINUTE_MS),
    staleIfError: duration.default(0),
    ticketSecret: ticketSecrets.optional(),
    tls: one(tlsBlock(file)),
    listen: one(block({ extproc: listenAddress.optional(), stream: listenAddress.optional() })),
    log: one(logBlock),
    origin: many(originBlock(file)),
    warm: one(warmBlock),
    ...authorizationFields(file),
    ...strategyBlocks(file),
    ...cacheBlocks(file),
  });
}

type FileConfig = z.output<ReturnType<typeof fileSchema>>;

const NEEDS_LEND_RULE = 'needs an opa block whose rule named lend says who may read with this login';

/** The rules that span blocks. */
function checkWhole(config: FileConfig & DownloadConfig, refuse: (path: PropertyKey[], message: string) => void): void {
  config.origin.forEach((origin, index) => {
    const earlier = config.origin.slice(0, index);
    if (earlier.some(({ name }) => name === origin.name)) refuse(['origin', index], `"${origin.name}" is given twice`);
    if (origin.alias && earlier.some(({ alias }) => alias === origin.alias)) {
      refuse(['origin', index, 'alias'], `"${origin.alias}" already belongs to another origin`);
    }
    for (const kind of ['credentials', 'githubApp'] as const) {
      origin[kind].forEach(({ repositories }, login) => {
        for (const mistake of repositories.map((pattern) => mistakeInPath(pattern, origin))) {
          if (mistake) refuse(['origin', index, kind, login, 'repositories'], mistake);
        }
      });
      const lender = config.opa ? -1 : origin[kind].findIndex(({ lend }) => lend);
      if (lender < 0) continue;
      refuse(['origin', index, kind, lender, 'lend'], NEEDS_LEND_RULE);
    }
  });
  config.git?.overrides.forEach(({ pattern }, index) => {
    const mistake = mistakeInHostAndPath(pattern, config.origin);
    if (mistake) refuse(['git', 0, 'repository', index], mistake);
  });
  if (config.warm?.repositories.length && !config.git) refuse(['warm', 0, 'repositories'], 'need strategy git');
  if (config.warm?.images.length && !config.oci) refuse(['warm', 0, 'images'], 'need strategy oci');
  for (const { path, lends } of config.downloads) {
    if (lends && !config.opa) refuse([...path, 'lend'], NEEDS_LEND_RULE);
  }
  if (('redis' in config && config.redis) || ('s3' in config && config.s3)) {
    if (!config.ticketSecret) refuse(['ticketSecret'], 'is required with a redis or s3 cache, since replicas share it');
  }
}

export function configSchema(file: FileContext) {
  return fileSchema(file).transform((written, context) => {
    const config = { ...written, downloads: downloadBlocks(file, written) };
    checkWhole(config, (path, message) => context.addIssue({ code: 'custom', path, message }));
    const { origin, onFailure, ...rest } = config;
    // Forwarding while the service is down would skip the operator's own policy.
    return { ...rest, origins: origin, onFailure: onFailure ?? ('opa' in config && config.opa ? 'deny' : 'forward') };
  });
}

export type Config = z.output<ReturnType<typeof configSchema>>;
