import { setTimeout as sleep } from 'node:timers/promises';
import type { Redis } from 'ioredis';
import { deferred } from '../../base/async.ts';
import { answerWithin } from '../common/breaker.ts';
import { CONNECT_TIMEOUT_MS, type RedisConnection } from './connection.ts';
import { redisFailure } from './failure.ts';

const RESUBSCRIBE_DELAY_MS = 250;

export interface SubscriptionHandlers {
  onMessage(text: string): void;
  /** Runs each time that the subscription begins. Any message before then may have been missed. */
  onStart(): Promise<void>;
  onFault(error: unknown): void;
}

/** Keeps a subscription up, and tells one unbroken stretch of it from the next. */
export class Subscription {
  readonly #connection: RedisConnection;
  readonly #channels: readonly string[];
  readonly #handlers: SubscriptionHandlers;
  readonly #attempted = deferred();
  #client: Redis | undefined;
  #stretch: symbol | undefined;
  #closed = false;

  constructor(connection: RedisConnection, channels: readonly string[], handlers: SubscriptionHandlers) {
    this.#connection = connection;
    this.#channels = channels;
    this.#handlers = handlers;
  }

  /** The same value for as long as no message can have been missed, and `undefined` while one could be. */
  get stretch(): symbol | undefined {
    return this.#stretch;
  }

  /** Settles after the first attempt, whatever came of it. */
  start(): Promise<void> {
    void this.#keepUp();
    return this.#attempted.promise;
  }

  /** For a connection that looks open but brings nothing. */
  restart(): void {
    this.#stretch = undefined;
    this.#client?.disconnect();
  }

  close(): void {
    this.#closed = true;
    this.restart();
  }

  async #keepUp(): Promise<void> {
    while (!this.#closed) {
      try {
        await this.#listen();
      } catch (error) {
        const cause = (await this.#connection.clusterFault()) ?? error;
        if (!this.#closed) this.#handlers.onFault(redisFailure(cause));
      }
      this.restart();
      this.#attempted.resolve();
      await sleep(RESUBSCRIBE_DELAY_MS, undefined, { ref: false });
    }
  }

  /** Returns when the connection has ended. */
  async #listen(): Promise<void> {
    const client = this.#connection.createSubscriber();
    this.#client = client;
    const ended = deferred();
    let cause: unknown;
    client.on('error', (error) => {
      cause ??= error;
    });
    client.on('close', () => {
      if (this.#client === client) this.#stretch = undefined;
      ended.resolve();
    });
    client.on('message', (_channel, text) => this.#handlers.onMessage(text));
    try {
      const subscribed = client.connect().then(() => client.subscribe(...this.#channels));
      await answerWithin(subscribed, 2 * CONNECT_TIMEOUT_MS, 'Redis');
    } catch (error) {
      throw cause ?? error;
    }
    if (this.#closed || client.status !== 'ready') return;
    this.#stretch = Symbol('stretch');
    await this.#handlers.onStart();
    this.#attempted.resolve();
    await ended.promise;
  }
}
