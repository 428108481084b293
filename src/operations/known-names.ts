/** The names that a purge could be about: what any replica holds, mirrors, is fetching or has served in the last week. */
import { distance } from 'fastest-levenshtein';
import { CacheError, messageOf } from '../base/errors.ts';
import { matchesPattern } from '../base/pattern.ts';
import { MINUTE_MS, SECOND_MS } from '../base/units.ts';
import type { History } from '../telemetry/history.ts';
import { shortened } from '../telemetry/traffic.ts';
import type { OperationsContext } from './context.ts';

type Question = { readonly among: readonly string[] } | { readonly pattern: string } | { readonly near: string };

export interface Found {
  readonly names: readonly string[];
  /** Replicas that gave no answer, and may know more. */
  readonly silent: readonly string[];
}

const TOPIC = 'names/1';
/** A replica walks its whole disk for a pattern. */
const ANSWER_TIMEOUT_MS = MINUTE_MS;
/** A purge may be urgent. */
const QUICK_ANSWER_TIMEOUT_MS = 2 * SECOND_MS;
const MAX_MATCHES = 50_000;
const MAX_SUGGESTIONS = 3;
/** The share of a name's characters that may differ. */
const MAX_DIFFERENCE = 0.34;

/** Compares with each ending of the name that starts at a slash, since the host and the owner are often left out. */
function difference(typed: string, name: string): number {
  const segments = name.toLowerCase().split('/');
  const endings = segments.map((_, index) => segments.slice(index).join('/'));
  const whole = Math.min(...[...endings, segments[0] ?? ''].map((part) => distance(typed, part))) / typed.length;
  // The right path at the wrong host.
  const path = typed.slice(typed.indexOf('/') + 1);
  return endings.includes(path) ? Math.min(whole, MAX_DIFFERENCE / 2) : whole;
}

export function nearestNames(typed: string, names: Iterable<string>): string[] {
  const literal = shortened(typed.toLowerCase().replace(/^[*/]+|[*/]+$/g, ''));
  const near = [...names]
    .map((name) => ({ name, off: difference(literal, shortened(name)) }))
    .filter(({ off }) => off <= MAX_DIFFERENCE)
    .sort((a, b) => a.off - b.off || a.name.localeCompare(b.name));
  return near
    .filter(({ off }) => off === near[0]?.off)
    .slice(0, MAX_SUGGESTIONS)
    .map(({ name }) => name);
}

export class KnownNames {
  readonly #context: OperationsContext;
  readonly #history: History;

  constructor(context: OperationsContext, history: History) {
    this.#context = context;
    this.#history = history;
    context.storage.fleet.answer(TOPIC, (question: Question) => this.#answer(question));
  }

  /** Asks no shared tier. A replica that gives no answer may know any name. */
  async inUse(names: readonly string[]): Promise<boolean> {
    const found = await this.#ask({ among: names }, [], QUICK_ANSWER_TIMEOUT_MS);
    return found.names.length + found.silent.length > 0;
  }

  async among(names: readonly string[]): Promise<Found> {
    const { store } = this.#context.storage;
    const sizes = await Promise.all(names.map(async (name) => (await store.find('shared', name)).length));
    return this.#ask(
      { among: names },
      names.filter((_, index) => sizes[index]),
    );
  }

  async matching(pattern: string): Promise<Found> {
    const shared = [...(await this.#scopes())].filter((name) => matchesPattern(pattern, name));
    const found = await this.#ask({ pattern }, shared);
    if (found.names.length <= MAX_MATCHES) return found;
    const message = `nothing was purged: the pattern matches more than ${MAX_MATCHES} names; purge it in parts`;
    throw new CacheError('too-many-names', message, { status: 400 });
  }

  async nearest(typed: string): Promise<string[]> {
    return nearestNames(typed, (await this.#ask({ near: typed }, [])).names);
  }

  async #ask(question: Question, shared: readonly string[], timeoutMs = ANSWER_TIMEOUT_MS): Promise<Found> {
    const { answers, silent } = await this.#context.storage.fleet.ask<Question, string[]>(TOPIC, question, timeoutMs);
    return { names: [...new Set([...shared, ...answers.flatMap(({ answer }) => answer)])].sort(), silent };
  }

  async #answer(question: Question): Promise<string[]> {
    const { store } = this.#context.storage;
    const inUse = this.#inUse();
    if ('among' in question) {
      const known = await Promise.all(
        question.among.map(async (name) => inUse.has(name) || (await store.find('local', name)).length > 0),
      );
      return question.among.filter((_, index) => known[index]);
    }
    const all = new Set([...inUse, ...(await this.#scopes('local'))]);
    if ('near' in question) return nearestNames(question.near, all);
    return [...all].filter((name) => matchesPattern(question.pattern, name)).slice(0, MAX_MATCHES + 1);
  }

  #inUse(): Set<string> {
    const { mirrors, engine } = this.#context;
    const served = this.#history
      .stretches()
      .flatMap(({ usage }) => usage.repositories.filter(({ deliveredBytes }) => deliveredBytes > 0));
    const users = [...(mirrors?.status() ?? []), ...engine.fillsInProgress(), ...served];
    return new Set(users.flatMap(({ repository }) => repository ?? []));
  }

  /** The store passes over a tier that fails, and a purge must not take a part of the names for all of them. */
  async #scopes(reach?: 'local'): Promise<Set<string>> {
    const { events, storage } = this.#context;
    let fault: string | undefined;
    const onFault = (tier: string, error: unknown): void => {
      if (!reach || tier === 'disk') fault = `the ${tier} tier cannot be listed (${messageOf(error)})`;
    };
    events.on('tierFault', onFault);
    const scopes = await storage.store.scopes(reach).finally(() => events.off('tierFault', onFault));
    if (fault) throw new CacheError('purge-incomplete', `nothing was purged: ${fault}; try again`, { status: 503 });
    return scopes;
  }
}
