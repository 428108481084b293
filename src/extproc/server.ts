import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import { loadSync, type ServiceDefinition } from '@grpc/proto-loader';
import { formatAddress, type ListenAddress } from '../base/address.ts';
import { messageOf } from '../base/errors.ts';
import { packagedFile } from '../base/package.ts';
import { MIB } from '../base/units.ts';
import { type ListenerContext, OPEN_PATHS } from '../listener/context.ts';
import { cannotListen, type Listener } from '../listener/listener.ts';
import { Exchange } from './exchange.ts';
import {
  decodeEnvoyMessage,
  type EnvoyMessage,
  encodeHookMessage,
  type HookMessage,
  isImmediate,
  PROTO_FILE,
  SERVICE_NAME,
} from './messages.ts';

/** A recorded chunk is at most what Envoy buffers, which is 1 MiB unless an operator has raised it. */
const MAX_MESSAGE_BYTES = 32 * MIB;

type ProcessCall = grpc.ServerDuplexStream<EnvoyMessage, HookMessage>;

function serveCall(context: ListenerContext, call: ProcessCall): void {
  const exchange = new Exchange(context);
  let queue = Promise.resolve();
  let open = true;
  const close = (): void => {
    if (!open) return;
    open = false;
    exchange.close();
    context.activity.end(!OPEN_PATHS.includes(exchange.path ?? ''));
  };
  const fail = (error: unknown): void => {
    context.log.error({ error: messageOf(error) }, 'the hook failed');
    call.emit('error', { code: grpc.status.INTERNAL, details: messageOf(error) });
    close();
  };
  const inTurn = (step: () => void | Promise<void>): void => {
    queue = queue.then(step).catch(fail);
  };
  context.activity.begin();
  call.on('data', (message: EnvoyMessage) =>
    inTurn(async () => {
      if (!open) return;
      const answer = await exchange.receive(message);
      call.write(answer);
      if (!exchange.over) return;
      close();
      // After an immediate response Envoy ends the stream itself, and trailers would be one more write for nothing.
      if (!isImmediate(answer)) call.end();
    }),
  );
  const onGone = (): void => {
    if (open) inTurn(close);
  };
  call.on('cancelled', onGone).on('error', onGone);
  call.on('end', () => {
    onGone();
    if (!call.cancelled) inTurn(() => void call.end());
  });
}

export async function listenForEnvoy(current: () => ListenerContext, address: ListenAddress): Promise<Listener> {
  const definitions = loadSync([PROTO_FILE, packagedFile('proto/health.proto')], { enums: String });
  const { Process } = definitions[SERVICE_NAME] as ServiceDefinition;
  // The loader's own codecs convert every message to a plain object first, which the hot path can do without.
  const process = { ...Process, requestDeserialize: decodeEnvoyMessage, responseSerialize: encodeHookMessage };
  grpc.setLogVerbosity(grpc.logVerbosity.NONE);
  const server = new grpc.Server({ 'grpc.max_receive_message_length': MAX_MESSAGE_BYTES, 'grpc.enable_channelz': 0 });
  server.addService({ Process: process } as grpc.ServiceDefinition, {
    Process: (call: ProcessCall) => serveCall(current(), call),
  });
  server.addService(definitions['grpc.health.v1.Health'] as ServiceDefinition, {
    Check: (_: unknown, respond: grpc.sendUnaryData<{ status: string }>) =>
      respond(null, { status: current().activity.draining ? 'NOT_SERVING' : 'SERVING' }),
  });
  const port = await promisify(server.bindAsync)
    .call(server, formatAddress(address), grpc.ServerCredentials.createInsecure())
    .catch((error) => Promise.reject(cannotListen('listen.extproc', address, error)));
  return {
    address: { host: address.host, port },
    stopAccepting: () => server.tryShutdown(() => {}),
    destroy: () => server.forceShutdown(),
  };
}
