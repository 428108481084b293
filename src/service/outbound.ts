/** The way to origins across reloads. There is one client, so that pauses, budgets and the places for fills go on. */
import type { Dispatcher } from 'undici';
import { hashParts } from '../base/hash.ts';
import type { Config } from '../config/schema.ts';
import { type Dialing, OriginClient } from '../origin/client.ts';
import type { Connections, Reach } from '../origin/connections.ts';
import { type OperatorCredential, OperatorCredentials } from '../origin/credentials.ts';
import type { ListedOrigin, Origin, Origins } from '../origin/origins.ts';
import type { Events } from '../telemetry/events.ts';
import type { Logger } from '../telemetry/log.ts';

interface BoundReach extends Reach {
  dispatcherFor(url: URL): Promise<Dispatcher>;
}

/** By origin, a digest of its logins, without what they are used for. */
function loginDigests({ listed }: Origins): Map<string, string> {
  const withoutScope = (key: string, value: unknown): unknown => (/^(repositories|lend)$/.test(key) ? [] : value);
  return new Map(
    listed.map(({ name, config }) => [
      name,
      hashParts([JSON.stringify([config.credentials, config.githubApp], withoutScope)]),
    ]),
  );
}

/** A login is known by its place in the file. What it has proved must not pass to another that takes that place. */
class MarkedCredentials extends OperatorCredentials {
  marks: ReadonlyMap<string, string> = new Map();

  override forWork(origin: Origin, name: string): OperatorCredential | undefined {
    return this.#marked(origin, super.forWork(origin, name));
  }

  override forLending(origin: Origin, name: string): OperatorCredential | undefined {
    return this.#marked(origin, super.forLending(origin, name));
  }

  #marked({ name }: Origin, login: OperatorCredential | undefined): OperatorCredential | undefined {
    const mark = this.marks.get(name);
    return login && mark ? { ...login, id: `${login.id} ${mark}` } : login;
  }
}

export class Outbound {
  readonly client: OriginClient;
  readonly #log: Logger;
  /** The client keeps a budget for each such object. */
  readonly #owners = new Map<string, ListedOrigin>();
  #connections: Connections | undefined;
  #firstLogins: ReadonlyMap<string, string> | undefined;
  #held: { readonly basis: string; readonly credentials: OperatorCredentials } | undefined;

  constructor({ idleTimeout }: Config, events: Events, log: Logger) {
    const current: Dialing = {
      reach: (...asked) => this.#reach(...asked),
      addressOf: (url) => this.#connections?.addressOf(url),
      dispatcherFor: (url, reach) => (reach as BoundReach).dispatcherFor(url),
    };
    this.client = new OriginClient(current, events, idleTimeout);
    this.#log = log;
  }

  /** For each request from now on. The older pools finish what they carry, and then close their idle sockets. */
  use(connections: Connections): void {
    this.#connections = connections;
  }

  /** The same as last time if no login has changed, so that an App's tokens are not asked for again. */
  credentialsFor(origins: Origins): OperatorCredentials {
    const basis = JSON.stringify(
      origins.listed
        .filter(({ config }) => config.credentials.length + config.githubApp.length > 0)
        .map(({ name, url, config }) => [name, url, config.credentials, config.githubApp]),
    );
    if (this.#held?.basis === basis) return this.#held.credentials;
    const logins = loginDigests(origins);
    this.#firstLogins ??= logins;
    const credentials = new MarkedCredentials({ origins, client: this.client, log: this.#log });
    credentials.marks = new Map([...logins].filter(([name, digest]) => this.#firstLogins?.get(name) !== digest));
    this.#held = { basis, credentials };
    return credentials;
  }

  async close(): Promise<void> {
    await this.#connections?.close();
  }

  /** A request may wait through a reload, and is then sent by the connections that allowed it. */
  #reach(...asked: Parameters<Connections['reach']>): BoundReach {
    const connections = this.#connections as Connections;
    const reach = connections.reach(...asked);
    return {
      ...reach,
      owner: reach.owner && this.#sameOwner(reach.owner),
      dispatcherFor: (url) => connections.dispatcherFor(url, reach),
    };
  }

  #sameOwner(owner: ListedOrigin): ListedOrigin {
    const key = `${owner.name} ${owner.config.requestsPerMinute}`;
    const same = Object.assign(this.#owners.get(key) ?? {}, owner);
    this.#owners.set(key, same);
    return same;
  }
}
