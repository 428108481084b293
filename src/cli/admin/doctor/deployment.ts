/** The doctor's requests. They go to the cache's address alone, whatever `Host` they name. */

import { type IncomingMessage, request as plainRequest, type RequestOptions } from 'node:http';
import { request as tlsRequest } from 'node:https';
import { isIP } from 'node:net';
import { connect, type TLSSocket } from 'node:tls';
import { withoutBrackets } from '../../../base/address.ts';
import { codeOf, messageOf } from '../../../base/errors.ts';
import type { HeaderMap } from '../../../base/http.ts';
import { parseJson } from '../../../base/json.ts';
import { MIB, SECOND_MS } from '../../../base/units.ts';
import { type ClientOptions, cacheUrl } from '../../client.ts';
import { askToConnect } from '../../git/transport/connection.ts';

export interface Seen {
  /** 0 when no answer came. `text` then says why. */
  readonly status: number;
  readonly text: string;
  /** The `detail` of the cache's own entry in `Cache-Status`. With none, the answer is not the cache's. */
  readonly reason?: string | undefined;
  readonly errorCode?: string | undefined;
  readonly certificateEndMs?: number | undefined;
}

export interface DeploymentRequest {
  readonly headers?: HeaderMap;
  readonly body?: string;
  /** Only for the cache's own paths, and once the filter is known to be there: any other request may reach an origin. */
  readonly authorized?: boolean;
}

const TIMEOUT_MS = 20 * SECOND_MS;
const MAX_ANSWER_BYTES = 32 * MIB;
const MAX_QUOTED_CHARACTERS = 200;

export function jsonIn<Answer>({ status, reason, text }: Seen): Answer | undefined {
  return status === 200 && reason !== undefined ? (parseJson(text) as Answer | undefined) : undefined;
}

export function quote({ status, text }: Seen): string {
  const words = text.startsWith('<') ? '' : (text.replace(/^cachew: /, '').split('\n', 1)[0] ?? '');
  return [status, words.slice(0, MAX_QUOTED_CHARACTERS).trim()].filter(Boolean).join(' ');
}

function seenOf(response: IncomingMessage, text: string): Seen {
  const reason = /.*\bcachew;[^,]*detail=([\w-]+)/.exec(String(response.headers['cache-status']))?.[1];
  return { status: response.statusCode ?? 0, text, reason };
}

async function attempt(ask: (signal: AbortSignal) => Promise<Seen>): Promise<Seen> {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  try {
    return await ask(signal);
  } catch (error) {
    if (signal.aborted)
      return { status: 0, text: `no answer within ${TIMEOUT_MS / SECOND_MS} s`, errorCode: 'TIMEOUT' };
    return { status: 0, text: messageOf(error) || (codeOf(error) ?? ''), errorCode: codeOf(error) };
  }
}

async function send(url: URL, options: RequestOptions, body?: string): Promise<Seen> {
  const host = withoutBrackets(url.hostname);
  // A connection for each request, so that each may land on another Envoy.
  const outgoing = (url.protocol === 'https:' ? tlsRequest : plainRequest)(url, {
    method: body === undefined ? 'GET' : 'POST',
    servername: isIP(host) ? '' : host,
    agent: false,
    ...options,
    headers: { 'user-agent': 'git/cachew-doctor', ...options.headers },
  });
  const response = await new Promise<IncomingMessage>((resolve, reject) =>
    outgoing.once('response', resolve).on('error', reject).end(body),
  );
  const validTo = (response.socket as Partial<TLSSocket>).getPeerCertificate?.()?.valid_to;
  let text = '';
  for await (const chunk of response.setEncoding('utf8')) {
    text += chunk;
    if (text.length > MAX_ANSWER_BYTES) break;
  }
  return { ...seenOf(response, text), certificateEndMs: validTo ? Date.parse(validTo) : undefined };
}

export class Deployment {
  readonly url: string;
  readonly #authorization: string | undefined;

  constructor(options: ClientOptions) {
    this.url = cacheUrl(options);
    this.#authorization = options.authorization;
  }

  ask(path: string, { headers, body, authorized }: DeploymentRequest = {}): Promise<Seen> {
    const authorization = authorized ? this.#authorization : undefined;
    const all = { ...(authorization && { authorization }), ...headers };
    return attempt((signal) => send(new URL(this.url + path), { headers: all, signal }, body));
  }

  /** Through a tunnel of the cache's proxy, trusting `ca` alone. A refused CONNECT is the answer. */
  askThrough(proxy: URL, url: URL, ca: string): Promise<Seen> {
    return attempt(async (signal) => {
      const { response, socket } = await askToConnect(proxy, url, { signal });
      if (response.statusCode !== 200) {
        socket.destroy();
        return seenOf(response, 'the CONNECT was refused');
      }
      const host = withoutBrackets(url.hostname);
      const createConnection = (): TLSSocket => connect({ socket, ca, host, servername: isIP(host) ? '' : host });
      return send(url, { signal, createConnection, agent: undefined, defaultPort: 443 });
    });
  }

  /** The one request that may go elsewhere than to the cache. It has no login. */
  askByName(url: URL): Promise<Seen> {
    return attempt((signal) => send(url, { signal }));
  }
}
