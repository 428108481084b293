/** The doctor's requests. They go to the cache's address alone, whatever `Host` they name. */

import { type IncomingMessage, request as plainRequest } from 'node:http';
import { request as tlsRequest } from 'node:https';
import { isIP } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { withoutBrackets } from '../../../base/address.ts';
import { codeOf, messageOf } from '../../../base/errors.ts';
import type { HeaderMap } from '../../../base/http.ts';
import { parseJson } from '../../../base/json.ts';
import { MIB, SECOND_MS } from '../../../base/units.ts';
import { type ClientOptions, cacheUrl } from '../../client.ts';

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

export class Deployment {
  readonly url: string;
  readonly #authorization: string | undefined;

  constructor(options: ClientOptions) {
    this.url = cacheUrl(options);
    this.#authorization = options.authorization;
  }

  async ask(path: string, asking: DeploymentRequest = {}): Promise<Seen> {
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    try {
      return await this.#send(new URL(this.url + path), asking, signal);
    } catch (error) {
      if (signal.aborted)
        return { status: 0, text: `no answer within ${TIMEOUT_MS / SECOND_MS} s`, errorCode: 'TIMEOUT' };
      return { status: 0, text: messageOf(error) || (codeOf(error) ?? ''), errorCode: codeOf(error) };
    }
  }

  async #send(url: URL, { headers, body, authorized }: DeploymentRequest, signal: AbortSignal): Promise<Seen> {
    const host = withoutBrackets(url.hostname);
    const authorization = authorized ? this.#authorization : undefined;
    // A connection for each request, so that each may land on another Envoy.
    const outgoing = (url.protocol === 'https:' ? tlsRequest : plainRequest)(url, {
      method: body === undefined ? 'GET' : 'POST',
      headers: { 'user-agent': 'git/cachew-doctor', ...(authorization && { authorization }), ...headers },
      servername: isIP(host) ? '' : host,
      agent: false,
      signal,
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
    return {
      status: response.statusCode ?? 0,
      text,
      reason: /.*\bcachew;[^,]*detail=([\w-]+)/.exec(String(response.headers['cache-status']))?.[1],
      certificateEndMs: validTo ? Date.parse(validTo) : undefined,
    };
  }
}
