import { readFile, stat } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import type { z } from 'zod';
import { CacheError, messageOf } from '../base/errors.ts';
import { formatBytes, MIB } from '../base/units.ts';
import { STRATEGIES } from '../protocols/downloads/downloads.ts';
import { MAY_BE_UNSET, translateBlockConfig } from './block-cachew.ts';
import { cacheBlocks, DEFAULT_CACHES } from './blocks/caches.ts';
import { defaultStrategies, strategyBlocks } from './blocks/strategies.ts';
import { BlockList, type FileContext, LABEL, suggestName, toKebabCase } from './fields.ts';
import { type Environment, type HclBlock, HclError, type HclItem, NOT_UTF8, parseHcl } from './hcl.ts';
import { type Config, configSchema } from './schema.ts';

const MAX_CONFIG_BYTES = 16 * MIB;
/** Stored entries are keyed by its exact bytes, and nobody types it. */
const VERBATIM = ['ticket-secret'];

export interface LoadedConfig {
  readonly config: Config;
  /** Each starts with its file and line. */
  readonly warnings: readonly string[];
}

/** With no file, everything has its default and TLS is on. */
export async function loadConfig(file: string | undefined, environment: Environment): Promise<LoadedConfig> {
  if (file === undefined) return parseConfig('tls {}', 'cachew.hcl', environment);
  let source: Buffer;
  let isFile: boolean;
  try {
    const stats = await stat(file);
    isFile = stats.isFile();
    if (stats.size > MAX_CONFIG_BYTES) throw new Error(`it is over ${formatBytes(MAX_CONFIG_BYTES)}`);
    source = await readFile(file);
  } catch (error) {
    throw new CacheError('bad-config', `cannot read the config ${file}: ${messageOf(error)}`);
  }
  if (source.includes(0)) throw new CacheError('bad-config', `${file}: ${NOT_UTF8}`);
  const text = source.toString('utf8');
  // A template or a mount that failed leaves one, and the policy that it should have had would be missing.
  if (isFile && text.trim() === '') {
    throw new CacheError(
      'bad-config',
      `${file}: the file is empty; for the defaults, name no file or write a comment in it`,
    );
  }
  return parseConfig(text, file, environment);
}

export function parseConfig(source: string, file: string, environment: Environment): LoadedConfig {
  const lines = new Map<string, number>();
  const lineOf = (path: string): number => lines.get(path) ?? 1;
  const context: FileContext = {
    directory: dirname(resolve(file)),
    name: file,
    lineOf,
    environment,
    strategies: STRATEGIES,
  };
  let warnings: string[];
  let tree: Record<string, unknown>;
  try {
    const written = parseHcl(source, environment, { mayBeUnset: MAY_BE_UNSET, verbatim: VERBATIM });
    const translated = translateBlockConfig(written);
    warnings = translated.warnings.map(({ line, text }) => `${file}:${line}: ${text}`);
    if (written.length === 0) warnings.push(`${file}:1: the file sets nothing, so every default applies`);
    let { items } = translated;
    items = unwrapGroup(items, 'strategy', strategyBlocks(context), defaultStrategies(context));
    items = unwrapGroup(items, 'cache', cacheBlocks(context), DEFAULT_CACHES);
    tree = toTree(items, [], lines);
  } catch (error) {
    if (error instanceof HclError) throw new CacheError('bad-config', `${file}:${error.line}: ${error.message}`);
    throw error;
  }
  const result = configSchema(context).safeParse(tree);
  if (result.success) return { config: result.data, warnings };
  const problems = result.error.issues.flatMap((issue) => locate(issue, lines)).sort((a, b) => a.line - b.line);
  throw new CacheError('bad-config', problems.map(({ line, text }) => `${file}:${line}: ${text}`).join('\n'));
}

/** Turns `strategy git {}` into its other spelling, `git {}`, and adds the default members if the file names none. */
function unwrapGroup(items: HclItem[], group: string, members: object, defaults: readonly string[]): HclItem[] {
  const names = Object.keys(members).map(toKebabCase);
  const unwrapped = items.map((item) => {
    if (item.kind !== 'block') return item;
    if (item.name !== group) {
      if (names.includes(item.labels[0] ?? '') && !names.includes(item.name) && item.name !== 'origin') {
        throw new HclError(item.line, `${item.name} ${item.labels[0]} is unknown; did you mean "${group}"?`);
      }
      return item;
    }
    const [name = '', ...labels] = item.labels;
    if (!names.includes(name))
      throw new HclError(item.line, `${group} "${name}" is unknown; ${suggestName(name, names)}`);
    return { ...item, name, labels };
  });
  // The proxy is a way in to the other strategies, so naming it alone leaves them on.
  if (unwrapped.some((item) => names.includes(item.name) && item.name !== 'proxy')) return unwrapped;
  return [
    ...unwrapped,
    ...defaults
      .filter((name) => names.includes(name))
      .map((name): HclBlock => ({ kind: 'block', name, line: 1, labels: [], items: [] })),
  ];
}

/** Builds the plain object that the schema reads, and notes the line of each path in it. */
function toTree(items: readonly HclItem[], parent: PropertyKey[], lines: Map<string, number>): Record<string, unknown> {
  const tree: Record<string, unknown> = Object.create(null);
  for (const item of items) {
    // Only the kebab-case spelling may reach a camel-case key; the mark keeps any other one unknown.
    const key = /[A-Z]|^__/.test(item.name)
      ? `${item.name} `
      : item.name.replace(/-([a-z])/g, (_, letter: string) => letter.toUpperCase());
    const path = [...parent, key];
    const existing = tree[key];
    if (existing !== undefined && !(item.kind === 'block' && existing instanceof BlockList)) {
      throw new HclError(item.line, `${item.name} is given twice; the first is on line ${lines.get(path.join('.'))}`);
    }
    if (existing === undefined) lines.set(path.join('.'), item.line);
    if (item.kind === 'attribute') {
      tree[key] = item.value;
      continue;
    }
    if (item.labels.length > 1) throw new HclError(item.line, `${item.name} takes one label at most`);
    const blocks = existing instanceof BlockList ? existing : new BlockList();
    lines.set([...path, blocks.length].join('.'), item.line);
    const body = toTree(item.items, [...path, blocks.length], lines);
    if (item.labels.length > 0) body[LABEL] = item.labels[0];
    blocks.push(body);
    tree[key] = blocks;
  }
  return tree;
}

function locate(issue: z.core.$ZodIssue, lines: ReadonlyMap<string, number>): { line: number; text: string }[] {
  const messages = issue.message.split('\n');
  const paths = issue.code === 'unrecognized_keys' ? issue.keys.map((key) => [...issue.path, key]) : [issue.path];
  return paths.map((path, index) => {
    const line = path.map((_, end) => lines.get(path.slice(0, end + 1).join('.'))).findLast(Boolean) ?? 1;
    const key = String(path.findLast((part) => typeof part === 'string' && part !== LABEL) ?? 'the config');
    const missing = issue.code === 'invalid_type' && path.at(-1) === key && !lines.has(path.join('.'));
    const name = key.endsWith(' ') ? key.trim() : toKebabCase(key);
    return { line, text: `${name} ${missing ? 'is required' : messages[index]}` };
  });
}
