/**
 * The connections to one Redis, whether a single server, Sentinel or Cluster. No command is ever queued for later or
 * sent twice: it is answered in time or it fails, and whoever sent it decides what that means.
 */
import { isIP } from 'node:net';
import { type ConnectionOptions, checkServerIdentity } from 'node:tls';
import { Cluster, Redis, type RedisOptions } from 'ioredis';
import { withDeadline } from '../../base/async.ts';
import { SECOND_MS } from '../../base/units.ts';
import type { RedisConfig } from '../../config/blocks/caches.ts';
import { answerWithin, Breaker, unreachable } from '../common/breaker.ts';
import { readCaFile } from '../common/ca-file.ts';
import { redisFailure } from './failure.ts';

export type Client = Redis | Cluster;

export const CONNECT_TIMEOUT_MS = 3 * SECOND_MS;
const BULK_TIMEOUT_MS = 5 * SECOND_MS;
/** A connection that owes an answer and stays silent for this long is replaced. */
const SILENT_SOCKET_MS = 6 * SECOND_MS;
const MAX_RECONNECT_DELAY_MS = SECOND_MS;
const SCAN_BATCH = 1000;

const reconnectDelayMs = (attempt: number): number => Math.min(50 * attempt, MAX_RECONNECT_DELAY_MS);

export class Connection {
  readonly client: Client;
  readonly #timeoutMs: number;
  readonly #breaker: Breaker;
  #lastFailure = unreachable('Redis is not connected');

  constructor(client: Client, timeoutMs: number) {
    this.client = client;
    this.#timeoutMs = timeoutMs;
    this.#breaker = new Breaker(() => answerWithin(client.ping(), timeoutMs, 'Redis'));
    client.on('error', (error: Error & { lastNodeError?: Error }) => {
      this.#lastFailure = unreachable(redisFailure(error.lastNodeError ?? error).message);
    });
  }

  async run<T>(command: (client: Client) => Promise<T>): Promise<T> {
    if (this.client.status !== 'ready') throw this.#lastFailure;
    this.#breaker.check();
    try {
      return await answerWithin(command(this.client), this.#timeoutMs, 'Redis');
    } catch (error) {
      const failure = redisFailure(error);
      if (failure.code === 'tier-unreachable') this.#breaker.trip(failure);
      throw failure;
    }
  }

  /** Settles when the connection is ready, or its attempt has failed or has taken too long. */
  async attempted(): Promise<void> {
    if (this.client.status === 'ready') return;
    const events = ['ready', 'close'];
    let settle = (): void => {};
    const settled = new Promise<void>((resolve) => {
      settle = resolve;
    });
    for (const event of events) this.client.on(event, settle);
    await withDeadline(settled, CONNECT_TIMEOUT_MS, () => {});
    for (const event of events) this.client.off(event, settle);
  }

  /** The servers that hold keys. */
  masters(): Redis[] {
    if (this.client.status !== 'ready') throw this.#lastFailure;
    return this.client instanceof Cluster ? this.client.nodes('master') : [this.client];
  }

  /** Batches of the keys that match, from every server. A key may come twice. */
  async *scan(pattern: string): AsyncGenerator<string[]> {
    for (const master of this.masters()) {
      let cursor = '0';
      do {
        const [next, keys] = await this.run(() => master.scan(cursor, 'MATCH', pattern, 'COUNT', SCAN_BATCH));
        cursor = next;
        if (keys.length > 0) yield keys;
      } while (cursor !== '0');
    }
  }

  close(): void {
    this.#breaker.close();
    this.client.disconnect();
  }
}

export class RedisConnection {
  /** What every key starts with. It holds the version of the stored format. */
  readonly prefix: string;
  /** What every channel starts with. Channels, unlike keys, are common to all of a server's databases. */
  readonly channelPrefix: string;
  /** For what a request waits on. */
  readonly quick: Connection;
  /** For bodies and scans, which would hold up look-ups on the same connection. */
  readonly bulk: Connection;
  readonly #config: RedisConfig;
  readonly #ca: string | undefined;

  private constructor(config: RedisConfig, ca: string | undefined) {
    this.#config = config;
    this.#ca = ca;
    this.prefix = `${config.prefix}:v1:`;
    this.channelPrefix = `${this.prefix}${config.url.db}:`;
    this.quick = new Connection(this.#createClient(), config.timeout);
    this.bulk = new Connection(this.#createClient(), BULK_TIMEOUT_MS);
  }

  /** A Redis that is down is no error: the connection goes on trying. */
  static async open(config: RedisConfig): Promise<RedisConnection> {
    const connection = new RedisConnection(config, await readCaFile(config.caFile, 'redis'));
    await Promise.all([connection.quick.attempted(), connection.bulk.attempted()]);
    return connection;
  }

  /** A connection that ends for good when it breaks, so that its owner knows of every gap. Call `connect` on it. */
  createSubscriber(): Redis {
    const once = { lazyConnect: true, retryStrategy: null, sentinelRetryStrategy: () => null };
    if (!this.#config.cluster) return new Redis({ ...this.#serverOptions(), ...this.#address(), ...once });
    // A cluster passes each message to all of its nodes, so any one will do.
    const nodes = this.quick.masters();
    const { host, port } = nodes[Math.floor(Math.random() * nodes.length)]?.options ?? this.#seeds(6379)[0] ?? {};
    return new Redis({ ...this.#serverOptions(), host, port, ...once });
  }

  /** Why a cluster cannot be reached. Its client says only that a connection was closed, so this makes one of its own. */
  async clusterFault(): Promise<unknown> {
    if (!this.#config.cluster || this.quick.client.status === 'ready') return undefined;
    const client = new Redis({ ...this.#serverOptions(), ...this.#address(), lazyConnect: true, retryStrategy: null });
    let cause: unknown;
    client.on('error', (error) => {
      cause ??= error;
    });
    await client.connect().catch(() => {});
    client.disconnect();
    return cause;
  }

  close(): void {
    this.quick.close();
    this.bulk.close();
  }

  #createClient(): Client {
    if (!this.#config.cluster) return new Redis({ ...this.#serverOptions(), ...this.#address() });
    const { enableOfflineQueue, retryStrategy, ...redisOptions } = this.#serverOptions();
    return new Cluster(this.#seeds(6379), {
      redisOptions,
      enableOfflineQueue,
      clusterRetryStrategy: reconnectDelayMs,
      maxRedirections: 4,
      slotsRefreshTimeout: CONNECT_TIMEOUT_MS,
      slotsRefreshInterval: 5 * SECOND_MS,
      // Certificates name hosts, so names must reach the TLS handshake unresolved.
      dnsLookup: (host, callback) => callback(null, host),
    });
  }

  #seeds(defaultPort: number): { host: string; port: number }[] {
    const { url, nodes } = this.#config;
    return [{ host: url.host, port: url.port ?? defaultPort }, ...nodes];
  }

  #address() {
    const { url, sentinelMaster, sentinelUsername, sentinelPassword } = this.#config;
    if (!sentinelMaster) {
      const servername = isIP(url.host) ? undefined : url.host;
      return { host: url.host, port: url.port ?? 6379, ...(url.tls && { tls: { ca: this.#ca, servername } }) };
    }
    return {
      name: sentinelMaster,
      sentinels: this.#seeds(26379),
      sentinelUsername,
      sentinelPassword,
      sentinelCommandTimeout: CONNECT_TIMEOUT_MS,
      sentinelRetryStrategy: reconnectDelayMs,
      failoverDetector: true,
      ...(url.tls && { enableTLSForSentinelMode: true, sentinelTLS: this.#tls() }),
    } satisfies RedisOptions;
  }

  /**
   * A cluster or a Sentinel may announce its servers by address, under a certificate for the name in `url`. Whoever holds
   * that certificate could have announced any server, so it is good for them all.
   */
  #tls(): ConnectionOptions {
    const { host } = this.#config.url;
    return {
      ca: this.#ca,
      checkServerIdentity: (announced, certificate) =>
        checkServerIdentity(host, certificate) && checkServerIdentity(announced, certificate),
    };
  }

  #serverOptions() {
    const { url, username, password } = this.#config;
    // As in redis-cli, `redis://secret@host` gives a password.
    const onlyPassword = username === undefined && password === undefined && url.password === undefined;
    return {
      username: onlyPassword ? undefined : (username ?? url.username),
      password: onlyPassword ? url.username : (password ?? url.password),
      db: url.db,
      ...(url.tls && { tls: this.#tls() }),
      protocol: 2,
      connectionName: 'cachew',
      connectTimeout: CONNECT_TIMEOUT_MS,
      disconnectTimeout: 100,
      socketTimeout: SILENT_SOCKET_MS,
      enableOfflineQueue: false,
      autoResendUnfulfilledCommands: false,
      autoResubscribe: false,
      maxRetriesPerRequest: 0,
      retryStrategy: reconnectDelayMs,
      // A master that has been demoted keeps its connections, and the name may lead to the new one by now.
      reconnectOnError: (error: Error) => error.message.includes('READONLY'),
    } satisfies RedisOptions;
  }
}
