/** Plans whose answer is the far end of a connection. The stream port joins it to the client's. */
import type { Duplex } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { type BodyStream, bodyStream } from '../../base/http.ts';
import type { Call, PassPlan } from '../../engine/plan.ts';
import { type CacheRequest, pathAndQuery } from '../../engine/request.ts';
import { headersForOrigin } from '../../origin/forwarding.ts';
import type { ListedOrigin } from '../../origin/origins.ts';
import { askToUpgrade, connectFailure } from '../../origin/tunnel.ts';
import type { OriginSubject } from '../../telemetry/events.ts';
import type { ProtocolContext } from '../protocol.ts';

/** Sends what the client says, and gives what the far end says. Either may stop talking while the other goes on. */
function splice({ events }: ProtocolContext, subject: OriginSubject, socket: Duplex, { body }: Call): BodyStream {
  socket.on('error', () => {});
  pipeline(body ?? [], socket).catch(() => {});
  async function* received(): AsyncGenerator<Buffer> {
    for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
      events.emit('originBytes', subject, chunk.length);
      yield chunk;
    }
  }
  return bodyStream(received(), () => socket.destroy());
}

export function tunnelPlan(context: ProtocolContext, url: URL): PassPlan {
  const subject = { protocol: 'tunnel', origin: 'unlisted', repository: undefined };
  return {
    kind: 'pass',
    reason: 'tunnel',
    forwardable: false,
    async source(call) {
      const socket = await context.connections.tunnelTo(url, call.signal);
      return { status: 200, headers: {}, body: splice(context, subject, socket, call) };
    },
  };
}

export function webSocketPlan(context: ProtocolContext, request: CacheRequest, origin: ListedOrigin): PassPlan {
  const { connections, config } = context;
  return {
    kind: 'pass',
    reason: 'websocket',
    forwardable: true,
    async source(call) {
      const url = new URL(origin.url);
      const reach = connections.reach(url, false);
      const asked = {
        origin: url.origin,
        path: pathAndQuery(url.pathname.replace(/\/$/, '') + request.path, request.query),
        method: request.method,
        headers: headersForOrigin(request.headers),
        upgrade: 'websocket',
        headersTimeout: config.idleTimeout,
        bodyTimeout: config.idleTimeout,
      };
      const answer = await askToUpgrade(await connections.dispatcherFor(url, reach), asked).catch((error) =>
        Promise.reject(connectFailure(error, url.host)),
      );
      if (!('socket' in answer)) return answer;
      const subject = { protocol: 'other', origin: reach.owner?.name ?? 'unlisted', repository: undefined };
      return { status: answer.status, headers: answer.headers, body: splice(context, subject, answer.socket, call) };
    },
  };
}
