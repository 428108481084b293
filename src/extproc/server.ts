import { once } from 'node:events';
import { createServer, type Http2Session } from 'node:http2';
import type { AddressInfo } from 'node:net';
import protobuf from 'protobufjs';
import type { ListenAddress } from '../base/address.ts';
import { messageOf } from '../base/errors.ts';
import { packagedFile } from '../base/package.ts';
import { type ListenerContext, OPEN_PATHS } from '../listener/context.ts';
import { cannotListen, type Listener } from '../listener/listener.ts';
import { Exchange } from './exchange.ts';
import { type GrpcHandler, serveGrpc } from './grpc.ts';
import { decodeEnvoyMessage, encodeHookMessage, isImmediate, SERVICE_NAME } from './messages.ts';

/** In MB. Node refuses new calls while more than this waits to be sent, and its default is only 40 of the largest answers. */
const MAX_SESSION_MEMORY = 1_000_000;

const healthResponse = protobuf.loadSync(packagedFile('proto/health.proto')).lookupType('HealthCheckResponse');

function processCall(context: ListenerContext): GrpcHandler {
  const exchange = new Exchange(context);
  context.activity.begin();
  return {
    async receive(message) {
      const answer = await exchange.receive(decodeEnvoyMessage(message));
      const next = isImmediate(answer) ? 'abandon' : exchange.over ? 'end' : 'listen';
      return { message: encodeHookMessage(answer), next };
    },
    close(error) {
      if (error !== undefined) context.log.error({ error: messageOf(error) }, 'the hook failed');
      exchange.close();
      context.activity.end(!OPEN_PATHS.includes(exchange.path ?? ''));
    },
  };
}

function healthCall({ activity }: ListenerContext): GrpcHandler {
  activity.healthChecked = true;
  const health = healthResponse.fromObject({ status: activity.draining ? 'NOT_SERVING' : 'SERVING' });
  return { receive: () => ({ message: healthResponse.encode(health).finish(), next: 'end' }) };
}

export async function listenForEnvoy(current: () => ListenerContext, address: ListenAddress): Promise<Listener> {
  const methods = new Map([
    [`/${SERVICE_NAME}/Process`, () => processCall(current())],
    ['/grpc.health.v1.Health/Check', () => healthCall(current())],
  ]);
  const sessions = new Set<Http2Session>();
  const server = createServer({ maxSessionMemory: MAX_SESSION_MEMORY })
    .on('session', (session) => sessions.add(session.once('close', () => sessions.delete(session))))
    .on('stream', (stream, headers) => serveGrpc(methods, stream, headers));
  server.listen(address);
  await once(server, 'listening').catch((error) => Promise.reject(cannotListen('listen.extproc', address, error)));
  return {
    address: { host: address.host, port: (server.address() as AddressInfo).port },
    stopAccepting() {
      server.close();
      for (const session of sessions) session.close();
    },
    destroy() {
      server.close();
      for (const session of sessions) session.destroy();
    },
  };
}
