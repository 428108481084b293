/** What every client command shares: where the cache is, and how to ask it. */
import { type Command, Option } from 'commander';
import type { Dispatcher } from 'undici';
import { CacheError, codeOf, messageOf } from '../base/errors.ts';
import type { HeaderMap } from '../base/http.ts';
import { quotedStart } from '../base/text.ts';
import { MINUTE_MS } from '../base/units.ts';
import { refusedBy } from './refused.ts';

export interface ClientOptions {
  readonly url: string;
  readonly authorization?: string;
}

export interface ClientRequest {
  readonly method?: string;
  readonly headers?: HeaderMap;
  readonly body?: Dispatcher.RequestOptions['body'];
  readonly signal?: AbortSignal;
}

const SILENCE_TIMEOUT_MS = 10 * MINUTE_MS;

export function withClientOptions(command: Command): Command {
  return command
    .addOption(new Option('--url <url>', 'the cache').env('CACHEW_URL').default('http://127.0.0.1:8080'))
    .addOption(
      new Option('--authorization <value>', 'an Authorization header; prefer the variable').env('CACHEW_AUTHORIZATION'),
    );
}

/** With no slash at its end. */
export function cacheUrl({ url }: ClientOptions): string {
  const parsed = URL.canParse(url) ? new URL(url) : undefined;
  if (!parsed || !/^https?:$/.test(parsed.protocol) || parsed.username || parsed.password) {
    throw new CacheError('bad-url', '--url (or CACHEW_URL) must be an http:// or https:// URL with no login in it');
  }
  return parsed.origin + parsed.pathname.replace(/\/+$/, '');
}

/** `path` starts with a slash. Any status is an answer; it throws only when none came. */
export async function askCache(
  options: ClientOptions,
  path: string,
  init: ClientRequest = {},
): Promise<Dispatcher.ResponseData> {
  const base = cacheUrl(options);
  const headers = { ...(options.authorization && { authorization: options.authorization }), ...init.headers };
  const { request } = await import('undici');
  try {
    return await request(base + path, {
      ...init,
      headers,
      headersTimeout: SILENCE_TIMEOUT_MS,
      bodyTimeout: SILENCE_TIMEOUT_MS,
    });
  } catch (error) {
    if (error instanceof CacheError) throw error;
    const hint = /CERT|SIGNATURE/.test(codeOf(error) ?? '')
      ? 'name its CA in NODE_EXTRA_CA_CERTS'
      : 'check --url or CACHEW_URL';
    throw new CacheError(
      'cache-unreachable',
      `cannot reach the cache at ${base} (${messageOf(error) || codeOf(error)}); ${hint}`,
    );
  }
}

/** The error for an answer that a command cannot use, in the cache's own words. */
export async function unexpectedAnswer(response: Dispatcher.ResponseData): Promise<CacheError> {
  return refusedBy('the cache', response.statusCode, await quotedStart(response.body));
}
