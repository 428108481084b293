/**
 * The pieces that block schemas are made of. A schema names its keys in camel case, and the file spells them in kebab
 * case. A block's label arrives under `LABEL`. Every duration comes out in milliseconds.
 */
import { isIP } from 'node:net';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { z } from 'zod';
import { parseAddress } from '../base/address.ts';
import { KIB, MIB, parseDurationMs } from '../base/units.ts';
import type { Environment } from './hcl.ts';
import type { StrategyDeclaration } from './strategy-declaration.ts';

export interface FileContext {
  /** Where the config file is. Paths in it are relative to this. */
  readonly directory: string;
  /** The file's name, as messages give it. */
  readonly name: string;
  /** The line of a key such as `opa.0.policy`, for a mistake that is found after loading. */
  lineOf(path: string): number;
  readonly environment: Environment;
  /** The strategies that are declared in folders of their own. */
  readonly strategies: readonly StrategyDeclaration[];
}

/** Not a name that HCL can spell, so no attribute can stand in for a label. */
export const LABEL = '$label';

/** Every block of one name in one body, which tells them from a list that an attribute holds. */
export class BlockList extends Array<Record<string, unknown>> {}

export function toKebabCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

function editDistance(left: string, right: string): number {
  let previous = Array.from({ length: right.length + 1 }, (_, index) => index);
  for (let row = 1; row <= left.length; row++) {
    const current = [row];
    for (let column = 1; column <= right.length; column++) {
      const replaced = (previous[column - 1] ?? 0) + (left[row - 1] === right[column - 1] ? 0 : 1);
      current.push(Math.min(replaced, (previous[column] ?? 0) + 1, (current[column - 1] ?? 0) + 1));
    }
    previous = current;
  }
  return previous[right.length] ?? 0;
}

export function suggestName(wrong: string, valid: readonly string[]): string {
  const distance = (name: string): number => editDistance(wrong.slice(0, 100).toLowerCase(), name);
  const [nearest] = [...valid].sort((left, right) => distance(left) - distance(right));
  return nearest === undefined ? 'this block takes no keys' : `did you mean "${nearest}"?`;
}

/** The body of a block. Each unknown key is reported on its own, with the nearest valid one. */
export function block<Shape extends z.ZodRawShape>(shape: Shape) {
  const valid = Object.keys(shape)
    .filter((name) => name !== LABEL)
    .map(toKebabCase);
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? issue.keys
            .map((key) => (key === LABEL ? 'takes no label' : `is unknown; ${suggestName(toKebabCase(key), valid)}`))
            .join('\n')
        : undefined,
  });
}

/** A block that may be written any number of times. */
export function many<Schema extends z.ZodType>(schema: Schema) {
  return z
    .custom<unknown[]>((value) => value instanceof BlockList, 'is a block, so write it as name { … }, with no "="')
    .pipe(z.array(schema) as z.ZodType<z.output<Schema>[], unknown[]>)
    .default([]);
}

/** A block that may be written once. It is `undefined` when absent. */
export function one<Schema extends z.ZodType>(schema: Schema) {
  return many(schema).transform((blocks, context): z.output<Schema> | undefined => {
    if (blocks.length > 1) context.addIssue({ code: 'custom', path: [1], message: 'is given twice' });
    return blocks[0];
  });
}

/** A string that `parse` turns into a value, without the white space around it, or refuses with `undefined`. */
export function parsed<T>(parse: (text: string) => T | undefined, expected: string) {
  return z.string({ error: `must be ${expected}` }).transform((text, context): T => {
    const value = parse(text.trim());
    if (value === undefined) context.addIssue({ code: 'custom', message: `must be ${expected}` });
    return value as T;
  });
}

export function oneOf<const Words extends readonly [string, ...string[]]>(...words: Words) {
  const expected = words.map((word) => `"${word}"`).join(' or ');
  return parsed((value): Words[number] | undefined => words.find((word) => word === value.toLowerCase()), expected);
}

export const text = z.string({ error: 'must be text in double quotes' }).min(1, 'must not be empty');

/** For a name or a token that travels in a header, which has no room for white space around it. */
export const oneLine = text
  .trim()
  .min(1, 'must not be empty')
  .regex(/^\P{Cc}*$/u, 'must be one line of text');

/** The words in quotes count too, so that a flag can come from `${NAME}`. */
export const flag = z.preprocess(
  (value) => (typeof value === 'string' && /^(true|false)$/i.test(value) ? value.toLowerCase() === 'true' : value),
  z.boolean({ error: 'must be true or false' }),
);

export function listOf<Schema extends z.ZodType>(schema: Schema) {
  return z.array(schema, { error: 'must be a list, such as ["a", "b"]' });
}

function parseSpacedDurationMs(value: string): number | undefined {
  const ms = parseDurationMs(value.replace(/(?<=[a-z]) +|(?<=\d) +(?=[a-z])/g, ''));
  // Redis and timers take whole milliseconds.
  return ms && Math.max(1, Math.round(ms));
}

export const duration = z.preprocess(
  (value) => (value === 0 ? '0' : value),
  parsed(parseSpacedDurationMs, 'a duration in ms, s, m or h, such as "30s", "1h30m", or "168h" for a week'),
);

export const positiveDuration = duration.refine((ms) => ms > 0, 'must be longer than "0s"');

/** Digits in quotes count too, so that a number can come from `${NAME}`. */
export const positiveInteger = z.preprocess(
  (value) => (typeof value === 'string' && /^\d+$/.test(value) ? Number(value) : value),
  z.int({ error: 'must be a whole number' }).positive('must be more than 0'),
);

const MB_IN_UNIT: Readonly<Record<string, number>> = { k: 1 / KIB, m: 1, g: KIB, t: MIB };

/** For a key that ends in `-mb`. */
export const megabytes = z.preprocess((value, context) => {
  if (typeof value !== 'string' || /^\d+$/.test(value)) return value;
  const [, amount, unit = ''] = /^(\d+(?:\.\d\d?)?) ?([kmgt])i?b?$/.exec(value.toLowerCase()) ?? [];
  const example = amount
    ? `for ${value} write ${Math.ceil(Number(amount) * (MB_IN_UNIT[unit] ?? 1))}`
    : 'write it as 200000';
  context.addIssue({ code: 'custom', message: `must be a whole number of MiB, with no unit or separator; ${example}` });
  return value;
}, positiveInteger);

export function path({ directory, environment }: FileContext) {
  return text
    .trim()
    .min(1, 'must not be empty')
    .refine((value) => !/\p{Cc}|^(\.\.?|~|[a-z]:)\\/iu.test(value), 'must be a path with / between its folders')
    .refine((value) => !/^\w+:\/\//.test(value), 'must be a path on this machine, and no URL')
    .refine((value) => !/^~[^/\\]/.test(value), 'may start with ~/ for the home folder, but not with ~user')
    .transform((value) =>
      resolve(
        directory,
        value.replace(/^~/, () => environment.HOME || homedir()),
      ),
    );
}

export const listenAddress = parsed((value) => {
  const address = parseAddress(value);
  const host = address?.host === 'localhost' ? '127.0.0.1' : address?.host || '0.0.0.0';
  return address && isIP(host) ? { host, port: address.port } : undefined;
}, 'an IP address and a port, such as "127.0.0.1:8080"');

/** Comes out with no slash at its end. */
export const httpUrl = parsed((value) => {
  const url = URL.canParse(value) ? new URL(value) : undefined;
  const plain = url && /^https?:$/.test(url.protocol) && !(url.username || url.password || url.search || url.hash);
  return plain ? url.origin + url.pathname.replace(/\/+$/, '') : undefined;
}, 'an http:// or https:// URL with no login and no query');
