/** Connections that carry bytes and not requests: a tunnel to a public host, and a WebSocket to an origin. */
import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import type { Duplex } from 'node:stream';
import ipaddr from 'ipaddr.js';
import { Client, type Dispatcher } from 'undici';
import { withoutBrackets } from '../base/address.ts';
import { CacheError, codeOf, messageOf } from '../base/errors.ts';
import { endToEndHeaders, type HeaderMap, type Reply, type ReplyHead, toHeaderMap } from '../base/http.ts';
import { formatBytes, MIB } from '../base/units.ts';
import { lookupBy, resolvePublic } from './public-address.ts';

const MAX_REFUSAL_BYTES = MIB;

/** A machine with a public address would otherwise be a way to the cache's own ports, the hook's among them. */
async function resolveElsewhere(hostname: string): ReturnType<typeof resolvePublic> {
  const addresses = await resolvePublic(hostname);
  const spelt = ({ address }: { readonly address: string }): string => ipaddr.process(address).toString();
  const own = Object.values(networkInterfaces()).flatMap((each = []) => each.map(spelt));
  if (!addresses.some((each) => own.includes(spelt(each)))) return addresses;
  throw new CacheError('private-address', `${hostname} is the cache's own machine`, { status: 403 });
}

export function connectFailure(error: unknown, host: string): CacheError {
  if (error instanceof CacheError) return error;
  const silent = /TIMEOUT|ABORT/.test(codeOf(error) ?? '') || (error as Error).name === 'TimeoutError';
  const text = `cannot reach ${host}: ${silent ? 'it is silent' : messageOf(error) || codeOf(error)}`;
  return new CacheError(silent ? 'origin-silent' : 'origin-unreachable', text, { status: silent ? 504 : 502 });
}

/** The socket connects to the very addresses that were checked. */
export async function dialPublic(url: URL, signal: AbortSignal): Promise<Socket> {
  const host = withoutBrackets(url.hostname);
  if (isIP(host)) await resolveElsewhere(host);
  const port = Number(url.port || 443);
  const socket = connect({ host, port, lookup: lookupBy(resolveElsewhere), allowHalfOpen: true, noDelay: true });
  try {
    await once(socket, 'connect', { signal });
    return socket;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** The other proxy resolves the name again, so there the check is only as good as its own. */
export async function dialThrough(proxy: URL, url: URL, headers: HeaderMap, signal: AbortSignal): Promise<Duplex> {
  await resolveElsewhere(url.hostname);
  const path = `${url.hostname}:${url.port || 443}`;
  const login = Buffer.from(`${decodeURIComponent(proxy.username)}:${decodeURIComponent(proxy.password)}`);
  const authorization = proxy.username ? { 'proxy-authorization': `Basic ${login.toString('base64')}` } : {};
  const client = new Client(proxy.origin);
  try {
    const { statusCode, socket } = await client.connect({
      path,
      headers: { ...headers, ...authorization, host: path },
      signal,
    });
    if (statusCode === 200) return socket;
    socket.on('error', () => {}).destroy();
    throw new Error(`the cache's own proxy answered ${statusCode}`);
  } finally {
    void client.destroy();
  }
}

export type UpgradeAnswer = Reply | (ReplyHead & { readonly socket: Duplex });

/** undici's own `upgrade` throws away any answer but 101, and a client needs to see a 401 or a redirect. */
export function askToUpgrade(dispatcher: Dispatcher, request: Dispatcher.DispatchOptions): Promise<UpgradeAnswer> {
  return new Promise((resolve, reject) => {
    let head: ReplyHead;
    const chunks: Buffer[] = [];
    let sizeBytes = 0;
    dispatcher.dispatch(request, {
      onRequestStart() {},
      onRequestUpgrade: (_, status, headers, socket) => resolve({ status, headers: toHeaderMap(headers), socket }),
      onResponseStart(_, status, headers) {
        head = { status, headers: endToEndHeaders(toHeaderMap(headers)) };
      },
      onResponseData(controller, chunk) {
        chunks.push(chunk);
        sizeBytes += chunk.length;
        if (sizeBytes > MAX_REFUSAL_BYTES)
          controller.abort(new Error(`it refused the upgrade with over ${formatBytes(MAX_REFUSAL_BYTES)}`));
      },
      onResponseEnd: () => resolve({ ...head, body: Buffer.concat(chunks) }),
      onResponseError: (_, error) => reject(error),
    });
  });
}
