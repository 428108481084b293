import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import type { ListenAddress } from '../base/address.ts';
import { MAX_TIMER_MS } from '../base/async.ts';
import { CacheError, messageOf } from '../base/errors.ts';
import { addHeader, contentLength, type HeaderMap } from '../base/http.ts';
import { KIB, SECOND_MS } from '../base/units.ts';
import type { Answer } from '../engine/plan.ts';
import { headersWithStatus } from '../engine/present.ts';
import { answerHeaders } from '../listener/answer-headers.ts';
import { usableChallenges } from '../listener/connection-login.ts';
import {
  type ArrivalClaims,
  type ListenerContext,
  mayBeLent,
  OPEN_PATHS,
  type RequestContext,
  reportRequest,
  subjectDigest,
} from '../listener/context.ts';
import { cannotListen, type Listener } from '../listener/listener.ts';
import { ROUTING_HEADER_PREFIX, TICKET_HEADER } from '../listener/ticket.ts';
import { errorPlan, type Routed } from '../protocols/router.ts';
import { splitTime, waitsOf } from '../telemetry/waits.ts';
import { clientLeft, sendReply } from './send.ts';
import { bytesFrom, responseOn, sendSwitched, switches } from './switched.ts';

/** Above the most that Envoy lets through by default, with the ticket added. */
const MAX_HEADER_BYTES = 128 * KIB;
const LISTEN_BACKLOG = 4096;
const LINGER_MS = 2 * SECOND_MS;

/** From the raw lines, since Node keeps only the first of some repeated headers, and the origin would see them all. */
function headersOf({ rawHeaders }: IncomingMessage): HeaderMap {
  const headers: HeaderMap = {};
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = (rawHeaders[index] as string).toLowerCase();
    if (name !== 'host' && !name.startsWith(ROUTING_HEADER_PREFIX))
      addHeader(headers, name, rawHeaders[index + 1] as string);
  }
  return headers;
}

/** An alias may now name another origin, or a login be lent that the policy was not asked about. */
function changeSinceHook(context: ListenerContext, routed: Routed, { subject, unlent }: ArrivalClaims): unknown {
  const changed =
    (subject !== undefined && subject !== subjectDigest(routed)) || (unlent && mayBeLent(context, routed));
  if (!changed) return undefined;
  return new CacheError('config-changed', 'the config has changed what this request means; try again', { status: 503 });
}

function arrive(context: ListenerContext, incoming: IncomingMessage): RequestContext & { readonly proxied: boolean } {
  const startedAt = performance.now();
  const { method = '', url = '' } = incoming;
  // To Envoy, and so in the ticket, a CONNECT has an authority and no path.
  const line =
    method === 'CONNECT'
      ? { method, authority: url, target: '' }
      : { method, authority: incoming.headers.host ?? '', target: url };
  const ticket = incoming.headers[TICKET_HEADER]?.toString();
  const open =
    ticket === undefined && /^(GET|HEAD)$/.test(line.method) && OPEN_PATHS.includes(line.target.replace(/\?.*/, ''));
  let claims: ArrivalClaims = { scheme: 'http', client: incoming.socket.remoteAddress ?? '' };
  let refusal: unknown;
  try {
    if (!open) claims = context.tickets.check(ticket, line);
  } catch (error) {
    refusal = error;
  }
  const inPlace = claims.inPlace === undefined ? undefined : context.origins.byAuthority(claims.inPlace);
  const { request, match } = context.router.route({
    line,
    scheme: claims.scheme,
    headers: headersOf(incoming),
    inPlace,
    proxied: claims.proxied,
    allowedInOutage: claims.allowedInOutage,
  });
  refusal ??= changeSinceHook(context, { request, match }, claims);
  const allowed = refusal ? { ...match, plan: () => errorPlan(match, refusal) } : match;
  return {
    request,
    match: allowed,
    authority: line.authority,
    client: claims.client,
    team: claims.team,
    startedAt,
    proxied: claims.proxied !== undefined,
  };
}

async function serve(
  context: ListenerContext,
  incoming: IncomingMessage,
  response: ServerResponse,
  current: RequestContext,
  afterSwitch: AsyncIterable<Buffer> | undefined,
): Promise<void> {
  const { request, match } = current;
  const aborter = new AbortController();
  response.once('close', () => response.writableEnded || aborter.abort(clientLeft()));
  const hasBody = request.headers['transfer-encoding'] !== undefined || (contentLength(request.headers) ?? 0) > 0;
  // Left whole when its reader stops early, so that a refusal can still be sent on this connection.
  const body = afterSwitch ?? (hasBody ? incoming.iterator({ destroyOnReturn: false }) : undefined);
  const observing = match.origin?.config?.mode === 'observe';
  let answer: Answer | undefined;
  let error: unknown;
  let bytes = 0;
  let writingMs = 0;
  let answeredAt: number | undefined;
  const send = (sent: Answer): Promise<void> => {
    const headers = Object.assign(headersWithStatus(sent), usableChallenges(sent.reply.headers));
    Object.assign(headers, answerHeaders(current, headers));
    answeredAt ??= performance.now();
    const reply = { ...sent.reply, headers };
    const onBytes = (count: number, tookMs = 0): void => {
      bytes += count;
      writingMs += tookMs;
    };
    return afterSwitch && switches(incoming, reply)
      ? sendSwitched(incoming.socket, reply, context.activity, onBytes)
      : sendReply(response, reply, onBytes);
  };
  try {
    const call = { signal: aborter.signal, client: current.client, body, observing };
    answer = await context.engine.run(match.plan(), call, request);
    await send(answer);
  } catch (thrown) {
    error = aborter.signal.reason ?? thrown;
    if (!answer || !response.headersSent) {
      answer = errorPlan(match, error);
      await send(answer).catch(() => response.destroy());
    }
  }
  // Each Envoy asks every second, which would bury the log.
  if (
    request.path === '/_readiness' &&
    request.headers['user-agent'] === 'Envoy/HC' &&
    !incoming.headers[TICKET_HEADER]
  )
    return;
  const relayed = ['miss', 'collapsed', 'pass'].includes(answer.outcome.result);
  const transfer = { totalMs: performance.now() - (answeredAt ?? 0), writingMs, relayed };
  reportRequest(context, current, {
    via: 'stream',
    outcome: answer.outcome,
    status: answer.reply.status,
    bytes,
    error,
    time: splitTime(waitsOf(aborter.signal), transfer),
  });
}

/**
 * The rest of a body that nobody read would hold up the next request on this connection. Closing with bytes unread resets
 * it, though, and Envoy would then report that and not the answer (RFC 9112, 9.6).
 */
function closeAfterRefusal(incoming: IncomingMessage): void {
  const { socket } = incoming.resume();
  socket.end();
  setTimeout(() => socket.destroy(), LINGER_MS).unref();
}

/** Sends what the hook cannot: large bodies, and whatever needs an origin. */
export async function listenForStreams(latest: () => ListenerContext, address: ListenAddress): Promise<Listener> {
  // Envoy owns the idle connections. If this side closed one, a request could be on its way into it.
  const options = { maxHeaderSize: MAX_HEADER_BYTES, requestTimeout: 0, keepAliveTimeout: 0 };
  const stallTimeoutMs = Math.min(2 * latest().config.idleTimeout, MAX_TIMER_MS);
  const handle = (incoming: IncomingMessage, response: ServerResponse, afterSwitch?: AsyncIterable<Buffer>): void => {
    const { socket } = incoming;
    const context = latest();
    const current = arrive(context, incoming);
    context.activity.begin();
    socket.setTimeout(stallTimeoutMs);
    response.once('finish', () => socket.setTimeout(0));
    response.once('close', () => {
      context.activity.end(!OPEN_PATHS.includes(current.request.path));
      if (!incoming.complete) closeAfterRefusal(incoming);
    });
    // Only the proxy switches. Elsewhere a request with an `Upgrade` is an ordinary one.
    serve(context, incoming, response, current, current.proxied ? afterSwitch : undefined).catch((error) => {
      context.log.error({ error: messageOf(error) }, 'the stream port failed');
      response.destroy();
    });
  };
  // The server forgets a socket that it has handed over.
  const handedOver = new Set<Socket>();
  const handleSwitch = (incoming: IncomingMessage, socket: Socket, head: Buffer): void => {
    handedOver.add(socket.once('close', () => handedOver.delete(socket)).on('timeout', () => socket.destroy()));
    handle(incoming, responseOn(incoming, socket), bytesFrom(socket, head));
  };
  const server = createServer(options, handle).on('connect', handleSwitch).on('upgrade', handleSwitch);
  server.listen({ ...address, backlog: LISTEN_BACKLOG });
  await once(server, 'listening').catch((error) => Promise.reject(cannotListen('listen.stream', address, error)));
  return {
    address: { host: address.host, port: (server.address() as AddressInfo).port },
    stopAccepting: () => server.close(),
    destroy() {
      server.close().closeAllConnections();
      for (const socket of handedOver) socket.destroy();
    },
  };
}
