import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ListenAddress } from '../base/address.ts';
import { SECOND_MS } from '../base/units.ts';
import type { Config } from '../config/schema.ts';
import { Engine } from '../engine/engine.ts';
import { listenForEnvoy } from '../extproc/server.ts';
import { Activity } from '../listener/activity.ts';
import type { ListenerContext } from '../listener/context.ts';
import { Tickets } from '../listener/ticket.ts';
import { OriginClient } from '../origin/client.ts';
import { Connections } from '../origin/connections.ts';
import { checkCredentials, OperatorCredentials } from '../origin/credentials.ts';
import { Origins } from '../origin/origins.ts';
import { loadPolicy } from '../policy/policy.ts';
import { Mirrors } from '../protocols/git/mirror/mirrors.ts';
import { ForwardProxy } from '../protocols/proxy/proxy.ts';
import { Router } from '../protocols/router.ts';
import { openStorage } from '../store/open.ts';
import { listenForStreams } from '../stream/server.ts';
import { Events } from '../telemetry/events.ts';
import { type Logger, logRequests } from '../telemetry/log.ts';
import { createProtocols } from './protocols.ts';
import { lockState } from './state-lock.ts';

export interface ServiceAddresses {
  readonly extproc: ListenAddress;
  readonly stream: ListenAddress;
}

export interface Service {
  readonly addresses: ServiceAddresses;
  /** Fails readiness, lets what is under way finish until `deadline` aborts, and then closes everything. */
  stop(deadline: AbortSignal): Promise<void>;
}

/** A clone is several requests, so a pause shorter than this does not show that clients have gone. */
const QUIET_MS = SECOND_MS;
/** How long a busy service goes on taking requests after it fails readiness, while the mesh takes it out. */
const HANDOVER_MS = 5 * SECOND_MS;
/** For a request that the hook has just re-routed. */
const REROUTE_MS = 250;

export async function startService(config: Config, addresses: ServiceAddresses, log: Logger): Promise<Service> {
  const closers: (() => unknown)[] = [];
  const closeAll = async (): Promise<void> => {
    for (const close of closers.splice(0).reverse()) await close();
  };
  try {
    const events = new Events();
    logRequests(events, log);
    const policy = await loadPolicy(config, { events, log });
    closers.push(() => policy.close());
    await checkCredentials(config);
    closers.push(await lockState(config.state));
    const origins = new Origins(config.origins);
    const connections = new Connections(config, origins, process.env);
    closers.push(() => connections.close());
    const storage = await openStorage(config, events, log);
    closers.push(() => storage.close());

    const [first = randomBytes(32).toString('hex'), ...older] = config.ticketSecret ?? [];
    const secrets = [first, ...older] as const;
    const engine = new Engine({ storage, secret: first, events, log });
    closers.push(() => engine.close());
    const client = new OriginClient(connections, events, config.idleTimeout);
    const activity = new Activity();
    const shared = { config, origins, engine, activity, events, log };
    const credentials = new OperatorCredentials({ origins, client, log });
    const context = { ...shared, client, connections, credentials, cache: engine, secrets, storage };
    const mirrors = config.git && new Mirrors(context, config.git);
    closers.push(() => mirrors?.close());
    await mirrors?.start();
    const protocols = createProtocols({ ...context, mirrors });
    for (const protocol of protocols) {
      closers.push(() => protocol.close?.());
      await protocol.start?.();
    }

    const listenerContext: ListenerContext = {
      ...shared,
      policy,
      router: new Router(protocols, new ForwardProxy(context), config.url),
      loopMark: connections.loopMark,
      tickets: new Tickets(secrets),
    };
    const stream = await listenForStreams(listenerContext, addresses.stream);
    closers.push(stream.destroy);
    const hook = await listenForEnvoy(listenerContext, addresses.extproc);
    closers.push(hook.destroy);
    return {
      addresses: { extproc: hook.address, stream: stream.address },
      async stop(deadline: AbortSignal): Promise<void> {
        const until = async (reached: () => boolean): Promise<void> => {
          while (!reached() && !deadline.aborted) await sleep(20);
        };
        activity.draining = true;
        const handedOverAtMs = Date.now() + HANDOVER_MS;
        await until(() => activity.idleMs >= QUIET_MS || Date.now() >= handedOverAtMs);
        hook.stopAccepting();
        const reroutedAtMs = Date.now() + REROUTE_MS;
        await until(() => activity.idleMs >= REROUTE_MS || Date.now() >= reroutedAtMs);
        stream.stopAccepting();
        await until(() => activity.idleMs > 0);
        await closeAll();
      },
    };
  } catch (error) {
    await closeAll();
    throw error;
  }
}
