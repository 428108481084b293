/** Rewrites what a config for Block's cachew says into this one's keys, with a warning for each that has no effect. */
import { randomBytes } from 'node:crypto';
import { normalizeHost } from '../base/address.ts';
import { isCredentialHeader } from '../base/credential-headers.ts';
import type { HclBlock, HclItem, HclValue } from './hcl.ts';

export interface Translated {
  readonly items: HclItem[];
  readonly warnings: readonly { readonly line: number; readonly text: string }[];
}

type Warn = (line: number, text: string) => void;

/** Block's own sample has `token = "${GITHUB_TOKEN}"`, and starts without that variable. */
export const MAY_BE_UNSET: readonly string[] = ['token'];

const SNAPSHOTS_DIFFER = 'mirrors and snapshots are set in strategy git';

/** Blocks of which no key has an effect, and why. */
const IDLE_BLOCKS: ReadonlyMap<string, string> = new Map([
  ['metrics', 'metrics are always served at /metrics'],
  ['metadata', 'what replicas share is kept in cache redis'],
  ['scheduler', 'background work has fixed limits'],
  ['git-clone', `refs come from the origin, and ${SNAPSHOTS_DIFFER}`],
  ['apiv1', 'objects are always on'],
]);

/** Keys with no effect, as `block.key`, and why. */
const IDLE_KEYS: ReadonlyMap<string, string> = new Map([
  ['.shutdown-readiness-delay', 'the service hands over as soon as its clients have gone'],
  ['log.remap', 'the log has fixed field names'],
  ['log.headers', "request headers belong in Envoy's access log"],
  ['disk.evict-interval', 'entries are evicted when their room is needed'],
  ['s3.skip-ssl-verify', 'certificates are always checked; name a private authority in ca-file'],
  ...['upload-concurrency', 'upload-part-size-mb', 'download-concurrency', 'download-part-size-mb'].map(
    (key) => [`s3.${key}`, 'parts have a fixed size and number'] as const,
  ),
  ...['snapshot-max-age', 'mirror-snapshot-interval', 'zstd-threads', 'bundle-cache-ttl', 'bundle-interval'].map(
    (key) => [`git.${key}`, 'snapshots follow snapshot-interval alone'] as const,
  ),
  ['hermit.github-base-url', 'release URLs are handed to github-releases inside the service'],
  ['hermit.binary-ttl', "every download follows its origin's freshness, or default-ttl"],
  ['github-app.installations', 'installations are found through the API'],
  ['github-app.fallback-org', 'a repository with no installation is read anonymously'],
]);

const LENDING = 'until its block says lend = true, which needs an opa block whose lend rule says who may read';

/** `strategy git {}` and `git {}` are both of the kind `git`. */
function kindOf({ name, labels }: HclBlock): string {
  return name === 'strategy' || name === 'cache' ? (labels[0] ?? '') : name;
}

function blocksOf(items: readonly HclItem[], kind: string): HclBlock[] {
  return items.filter((item): item is HclBlock => item.kind === 'block' && kindOf(item) === kind);
}

function valueIn(items: readonly HclItem[], name: string): HclValue | undefined {
  const item = items.find((each) => each.name === name);
  return item?.kind === 'attribute' ? item.value : undefined;
}

function attribute(name: string, value: HclValue, line: number): HclItem {
  return { kind: 'attribute', name, value, line };
}

function withoutIdleKeys(kind: string, items: readonly HclItem[], warn: Warn): HclItem[] {
  return items.filter(({ name, line }) => {
    const reason = IDLE_KEYS.get(`${kind}.${name}`);
    if (reason) warn(line, `${name}${kind && ` in ${kind}`} has no effect: ${reason}`);
    return !reason;
  });
}

/** Block's cachew lends these to every caller, so that a private file becomes public. Here that has to be asked for. */
function withoutUnlentSecrets(kind: string, items: HclItem[], warn: Warn): HclItem[] {
  if (valueIn(items, 'lend') === true) return items;
  return items.flatMap((item) => {
    if (item.kind !== 'attribute') return item;
    if (kind === 'github-releases' && (item.name === 'token' || item.name === 'private-orgs')) {
      warn(item.line, `${item.name} in ${kind} has no effect ${LENDING}; callers' own tokens work`);
      return [];
    }
    const isHeaders = (kind === 'host' || kind === 'artifactory') && item.name === 'headers';
    if (!isHeaders || typeof item.value !== 'object' || Array.isArray(item.value)) return item;
    const named = [valueIn(items, 'credential-headers') ?? []].flat().map((name) => String(name).toLowerCase());
    const kept = Object.entries(item.value).filter(([name]) => {
      const secret = isCredentialHeader(name.toLowerCase(), named);
      if (secret) warn(item.line, `the header ${name} in ${kind} has no effect ${LENDING}`);
      return !secret;
    });
    return { ...item, value: Object.fromEntries(kept) };
  });
}

function translateBlock(block: HclBlock, warn: Warn): HclBlock[] {
  const kind = kindOf(block);
  const reason = IDLE_BLOCKS.get(kind);
  if (reason) {
    if (block.items.length === 0) warn(block.line, `${kind} has no effect: ${reason}`);
    for (const { name, line } of block.items) warn(line, `${name} in ${kind} has no effect: ${reason}`);
    return [];
  }
  const items = withoutUnlentSecrets(kind, withoutIdleKeys(kind, block.items, warn), warn).map((item) =>
    kind === 'log' && item.kind === 'attribute' && item.name === 'level' && typeof item.value === 'string'
      ? { ...item, value: item.value.toLowerCase() }
      : item,
  );
  return [{ ...block, items }];
}

/** Block's cachew names the bucket in `cache s3`, and the connection in an `s3` block of its own. */
function mergeS3(items: HclItem[], warn: Warn): HclItem[] {
  const blocks = blocksOf(items, 's3');
  const connection = blocks.find((block) => block.name === 's3' && valueIn(block.items, 'bucket') === undefined);
  if (!connection) return items;
  const tier = blocks.find((block) => block !== connection);
  if (!tier) warn(connection.line, 's3 has no effect: no block names a bucket');
  return items
    .filter((item) => item !== connection)
    .map((item) => (item === tier ? { ...tier, items: [...tier.items, ...connection.items] } : item));
}

/** A top-level `github-app` becomes one of the origin github.com, which lends it to nobody unless it says so. */
function moveGithubApps(items: HclItem[], warn: Warn): HclItem[] {
  const written = blocksOf(items, 'github-app');
  const apps = written.flatMap((app): HclBlock[] => {
    if (!valueIn(app.items, 'app-id')) {
      warn(app.line, 'github-app has no effect: it has no app-id');
      return [];
    }
    if (valueIn(app.items, 'lend') === undefined) {
      warn(app.line, `github-app serves warming and snapshots, and no caller, ${LENDING}`);
    }
    const keys = app.items.map((item) =>
      item.name === 'private-key-path' ? { ...item, name: 'private-key-file' } : item,
    );
    const everyRepository = valueIn(keys, 'repositories') ? [] : [attribute('repositories', ['*'], app.line)];
    return [{ ...app, items: [...keys, ...everyRepository] }];
  });
  const rest = items.filter((item) => !written.includes(item as HclBlock));
  const [first] = apps;
  if (!first) return rest;
  const github = blocksOf(rest, 'origin').find(({ labels }) => normalizeHost(labels[0] ?? '') === 'github.com');
  if (github) return rest.map((item) => (item === github ? { ...github, items: [...github.items, ...apps] } : item));
  return [...rest, { kind: 'block', name: 'origin', labels: ['github.com'], line: first.line, items: apps }];
}

export function translateBlockConfig(written: HclItem[]): Translated {
  const warnings: { line: number; text: string }[] = [];
  const warn: Warn = (line, text) => warnings.push({ line, text });
  const translated = withoutIdleKeys('', written, warn).flatMap((item): HclItem[] =>
    item.kind === 'block' ? translateBlock(item, warn) : [item],
  );
  const merged = mergeS3(translated, warn);
  const items = moveGithubApps(merged, warn);

  // Block's cachew has no such key. Its files are known by their separate `s3` block; in any other, this is an error.
  const isBlocks = merged.length < translated.length;
  const [s3] = blocksOf(items, 's3');
  if (s3 && isBlocks && blocksOf(items, 'redis').length === 0 && valueIn(items, 'ticket-secret') === undefined) {
    warn(s3.line, 'cache s3 has no ticket-secret, so one is made up at each start; set one before you rely on S3');
    items.push(attribute('ticket-secret', randomBytes(32).toString('hex'), s3.line));
  }
  return { items, warnings: warnings.sort((left, right) => left.line - right.line) };
}
