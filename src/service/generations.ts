/**
 * A generation is all that is made from one config: its origins, policy, protocols and router. A request keeps the one
 * under which it arrived. The store, the engine, the origin client, the mirrors and what protocols `keep` outlive them.
 *
 * A reload has two steps. `prepare` does all that can fail or wait, and changes nothing. `apply` then replaces the
 * generation with nothing awaited, so no request sees half of each. One reload runs at a time.
 */
import { Kept } from '../base/kept.ts';
import { SECOND_MS } from '../base/units.ts';
import { Lending } from '../config/lending.ts';
import type { Config } from '../config/schema.ts';
import { ClosedOrigins } from '../listener/closed-origins.ts';
import type { ListenerContext } from '../listener/context.ts';
import { Tickets } from '../listener/ticket.ts';
import type { OperationsContext } from '../operations/context.ts';
import { Connections } from '../origin/connections.ts';
import { checkCredentials } from '../origin/credentials.ts';
import { Origins } from '../origin/origins.ts';
import { loadPolicy } from '../policy/policy.ts';
import { Mirrors } from '../protocols/git/mirror/mirrors.ts';
import type { Protocol } from '../protocols/protocol.ts';
import { ForwardProxy } from '../protocols/proxy/proxy.ts';
import { Router } from '../protocols/router.ts';
import { Outbound } from './outbound.ts';
import { createProtocols } from './protocols.ts';

type Lifelong = Pick<OperationsContext, 'storage' | 'engine' | 'activity' | 'secrets' | 'events' | 'log'>;

/** A config whose files have been read. Close its policy if it is not applied. */
export interface PreparedConfig extends Pick<ListenerContext, 'config' | 'origins' | 'policy' | 'closedOrigins'> {
  readonly connections: Connections;
}

/** Longer than Envoy waits for the hook, so no decision of the older policy is still wanted. */
const POLICY_KEPT_MS = 5 * SECOND_MS;

export async function prepareConfig(
  config: Config,
  services: Pick<Lifelong, 'events' | 'log'>,
  earlier?: ListenerContext,
): Promise<PreparedConfig> {
  await checkCredentials(config);
  const origins = new Origins(config.origins);
  const connections = new Connections(config, origins, process.env);
  const closedOrigins = (await earlier?.closedOrigins.after(config)) ?? new ClosedOrigins(config);
  return { config, origins, connections, closedOrigins, policy: await loadPolicy(config, services) };
}

export class Generations {
  readonly #lifelong: Lifelong;
  readonly #outbound: Outbound;
  readonly #kept = new Kept();
  /** They stay when git is turned off, so that a purge still erases them. */
  #mirrors: Mirrors | undefined;
  #protocols: readonly Protocol[] = [];
  #current: ListenerContext | undefined;

  constructor(lifelong: Lifelong, config: Config) {
    this.#lifelong = lifelong;
    this.#outbound = new Outbound(config, lifelong.events, lifelong.log);
  }

  /** There is one from the first `apply` on. */
  get current(): ListenerContext {
    return this.#current as ListenerContext;
  }

  async apply({ config, origins, connections, closedOrigins, policy }: PreparedConfig): Promise<void> {
    const { engine, secrets, activity, events, log } = this.#lifelong;
    const outbound = {
      client: this.#outbound.client,
      connections,
      credentials: this.#outbound.credentialsFor(origins),
    };
    const shared = { ...this.#lifelong, ...outbound, config, origins, cache: engine };
    const mirrors = config.git && (this.#mirrors ?? new Mirrors(shared, config.git));
    this.#mirrors ??= mirrors;
    const { protocols, proxy } = this.#kept.renew((keep) => ({
      proxy: new ForwardProxy({ ...shared, keep }),
      protocols: createProtocols({ ...shared, keep, mirrors }),
    }));

    const [older, olderProtocols] = [this.#current, this.#protocols];
    this.#outbound.use(connections);
    this.#mirrors?.reconfigure(shared, config.git);
    this.#protocols = protocols;
    this.#current = {
      ...{ config, origins, policy, closedOrigins, engine, activity, events, log },
      router: new Router(protocols, proxy, config.url),
      lending: new Lending(config),
      loopMark: connections.loopMark,
      tickets: new Tickets(secrets),
    };

    void older?.policy.close(POLICY_KEPT_MS);
    events.emit('policyReload', true);
    events.emit('configApplied');
    await closeProtocols(olderProtocols.filter((protocol) => !protocols.includes(protocol)));
    await mirrors?.start();
    for (const protocol of protocols) if (!olderProtocols.includes(protocol)) await protocol.start?.();
  }

  /** Stops the work that has no caller. */
  async stopWork(): Promise<void> {
    await closeProtocols(this.#protocols);
    await this.#mirrors?.close();
  }

  async close(): Promise<void> {
    await Promise.all([this.#outbound.close(), this.#current?.policy.close()]);
  }
}

async function closeProtocols(protocols: readonly Protocol[]): Promise<void> {
  for (const protocol of protocols.toReversed()) await protocol.close?.();
}
