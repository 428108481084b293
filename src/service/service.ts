import { randomBytes } from 'node:crypto';
import { setImmediate as afterReads, setTimeout as sleep } from 'node:timers/promises';
import type { ListenAddress } from '../base/address.ts';
import { SECOND_MS } from '../base/units.ts';
import { type ConfigChange, FIXED_IN_SERVICE, type FixedKey } from '../config/change.ts';
import type { Config } from '../config/schema.ts';
import { Engine } from '../engine/engine.ts';
import { listenForEnvoy } from '../extproc/server.ts';
import { Activity } from '../listener/activity.ts';
import { openStorage } from '../store/open.ts';
import { listenForStreams } from '../stream/server.ts';
import { Events } from '../telemetry/events.ts';
import { type Logger, logRequests } from '../telemetry/log.ts';
import { Generations, prepareConfig } from './generations.ts';
import { lockState } from './state-lock.ts';

export interface ServiceAddresses {
  readonly extproc: ListenAddress;
  readonly stream: ListenAddress;
}

export interface Service {
  readonly addresses: ServiceAddresses;
  readonly events: Events;
  readonly fixedKeys: readonly FixedKey[];
  /** For a config that has the first one's `fixedKeys`. */
  prepare(config: Config): Promise<ConfigChange>;
  /**
   * Fails readiness, lets what is under way finish until `deadline` aborts, and then closes everything. `envoyGoesOn` says
   * that Envoy outlives it, and needs time to turn to other replicas.
   */
  stop(deadline: AbortSignal, envoyGoesOn?: boolean): Promise<void>;
}

/** A clone is several requests, so a pause shorter than this does not show that clients have gone. */
const QUIET_MS = SECOND_MS;
/** How long a busy service goes on taking requests after it fails readiness, while the mesh takes it out. */
const HANDOVER_MS = 5 * SECOND_MS;
/** Envoy checks health once a second, and takes up to a second more to tell its workers. Until then it still calls. */
const HEALTH_NOTICE_MS = 2500;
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
    const prepared = await prepareConfig(config, { events, log });
    closers.push(() => prepared.policy.close());
    closers.push(await lockState(config.state));
    const storage = await openStorage(config, events, log);
    closers.push(() => storage.close());

    const [first = randomBytes(32).toString('hex'), ...older] = config.ticketSecret ?? [];
    const secrets = [first, ...older] as const;
    const engine = new Engine({ storage, secret: first, events, log });
    const activity = new Activity();
    const generations = new Generations({ storage, engine, activity, secrets, events, log }, config);
    closers.push(() => generations.close());
    closers.push(() => engine.close());
    closers.push(() => generations.stopWork());
    await generations.apply(prepared);

    const stream = await listenForStreams(() => generations.current, addresses.stream);
    closers.push(stream.destroy);
    const hook = await listenForEnvoy(() => generations.current, addresses.extproc);
    closers.push(hook.destroy);
    return {
      addresses: { extproc: hook.address, stream: stream.address },
      events,
      fixedKeys: FIXED_IN_SERVICE,
      async prepare(next: Config): Promise<ConfigChange> {
        const change = await prepareConfig(next, { events, log }, generations.current);
        return { apply: () => generations.apply(change), discard: () => change.policy.close() };
      },
      async stop(deadline: AbortSignal, envoyGoesOn = false): Promise<void> {
        const until = async (reached: () => boolean): Promise<void> => {
          while (!reached() && !deadline.aborted) {
            await sleep(20);
            // Timers run before sockets are read, and closing a connection whose request has just come would fail it.
            await afterReads();
          }
        };
        activity.draining = true;
        const handedOverAtMs = Date.now() + HANDOVER_MS;
        const noticedAtMs = Date.now() + (envoyGoesOn && activity.healthChecked ? HEALTH_NOTICE_MS : 0);
        await until(() => Date.now() >= noticedAtMs);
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
