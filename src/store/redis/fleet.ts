/**
 * The replicas that share a Redis. Each writes the time into the hash `replicas` as its heartbeat, and listens on the
 * channel `all` and on one of its own. A heartbeat also goes through that channel, which shows that it still delivers.
 *
 * A replica that hears its own heartbeat has heard everything published before it. That gives it a lease, in which it
 * may trust what it has in memory. So once a lease's time has passed since a change, every replica has either heard of
 * the change or stopped trusting its copy, even one whose process or subscription is frozen.
 */
import { randomUUID } from 'node:crypto';
import { Notifier, withDeadline } from '../../base/async.ts';
import { MINUTE_MS, SECOND_MS } from '../../base/units.ts';
import type { Fleet, FleetAnswers } from '../contract.ts';
import type { RedisConnection } from './connection.ts';
import { Subscription } from './subscription.ts';

const HEARTBEAT_MS = SECOND_MS;
const MAX_UNHEARD_BEATS = 6;
/** From when the heartbeat was sent. */
export const LEASE_MS: number = 3 * SECOND_MS;
/** A replica whose heartbeat is older than this is not waited for. */
const ALIVE_MS = 10 * SECOND_MS;
/** A replica that went without a word is reported as silent for this long. */
const REMEMBERED_MS = 10 * MINUTE_MS;

/** A full Redis lets a script write once it has begun with a deletion. This is for the few keys of bounded size. */
const WRITE_EVEN_IF_FULL = `redis.call('HDEL', KEYS[1], '')`;

const NOW_MS = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)`;

/** A flush empties the hash, and a change would then wait for nobody. The first replica to miss itself puts all back. */
const RESTORE_ROLL = `
if redis.call('HEXISTS', KEYS[1], ARGV[3]) == 0 then
  for _, known in ipairs(cjson.decode(ARGV[4])) do redis.call('HSETNX', KEYS[1], known[1], now - known[2]) end
end`;

/** Publishes a message, and gives each known replica with the age of its heartbeat, by the server's clock. */
const PUBLISH_AND_LIST = `
redis.call('PUBLISH', ARGV[1], ARGV[2])
local known, ages = redis.call('HGETALL', KEYS[1]), {}
for i = 1, #known, 2 do
  local age = now - known[i + 1]
  if age > ${REMEMBERED_MS} then redis.call('HDEL', KEYS[1], known[i]) else ages[#ages + 1] = { known[i], age } end
end
return ages`;

const ASK = `${WRITE_EVEN_IF_FULL} ${NOW_MS} ${RESTORE_ROLL} ${PUBLISH_AND_LIST}`;
const BEAT = `${WRITE_EVEN_IF_FULL} ${NOW_MS} ${RESTORE_ROLL} redis.call('HSET', KEYS[1], ARGV[3], now) ${PUBLISH_AND_LIST}`;

type Roll = [replica: string, ageMs: number][];

type Message =
  | { kind: 'beat'; sentAtMs: number }
  | { kind: 'ask'; from: string; topic: string; question: unknown; id?: string }
  | { kind: 'answer'; from: string; id: string; outcome: Outcome };

type Outcome = { answer: unknown } | { failed: true };

export class RedisFleet implements Fleet {
  readonly replica: string;
  /** Where a script publishes a `notice`. */
  readonly channel: string;
  readonly #connection: RedisConnection;
  readonly #onFault: (error: unknown) => void;
  readonly #subscription: Subscription;
  readonly #handlers = new Map<string, (question: never) => Promise<unknown>>();
  readonly #asking = new Map<string, (replica: string, outcome: Outcome) => void>();
  readonly #beatListeners: (() => void)[] = [];
  #roll: Roll = [];
  #rollReadAtMs = 0;
  /** By `performance.now()`. */
  #leaseEndsAtMs = 0;
  #unheardBeats = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(connection: RedisConnection, replica: string, onFault: (error: unknown) => void) {
    this.replica = replica;
    this.channel = `${connection.channelPrefix}all`;
    this.#connection = connection;
    this.#onFault = onFault;
    this.#subscription = new Subscription(connection, [this.channel, this.#inbox(replica)], {
      onMessage: (text) => void this.#receive(text).catch(onFault),
      onStart: async () => {
        this.#unheardBeats = 0;
        await connection.quick.attempted();
        await this.#beat();
      },
      onFault,
    });
  }

  /** See `Subscription.stretch`. */
  get stretch(): symbol | undefined {
    return this.#subscription.stretch;
  }

  /** No change that another replica has made sure of can have been missed during this stretch. */
  get holdsLease(): boolean {
    return performance.now() < this.#leaseEndsAtMs;
  }

  /** When Redis was last reached, it knew of no other replica. */
  get alone(): boolean {
    return this.#roll.length > 0 && this.#roll.every(([replica]) => replica === this.replica);
  }

  async join(): Promise<void> {
    this.#timer = setInterval(() => void this.#beat(), HEARTBEAT_MS).unref();
    await this.#subscription.start();
  }

  /** The listener runs whenever Redis has taken a heartbeat, so also as soon as it is back. */
  onBeat(listener: () => void): void {
    this.#beatListeners.push(listener);
  }

  answer<Question, Answer>(topic: string, handler: (question: Question) => Promise<Answer>): void {
    this.#handlers.set(topic, handler);
  }

  /** The text of a message that runs the other replicas' handlers, and wants no answer. */
  notice(topic: string, question: unknown): string {
    return encode({ kind: 'ask', from: this.replica, topic, question });
  }

  async ask<Question, Answer>(topic: string, question: Question, timeoutMs: number): Promise<FleetAnswers<Answer>> {
    const { answers, silent } = await this.#ask<Answer>(topic, question, timeoutMs, ALIVE_MS);
    return { answers, silent };
  }

  /** Returns once each replica has run its handler or has lost its lease, or with false if Redis did not take the news. */
  async tell(topic: string, news: unknown): Promise<boolean> {
    return (await this.#ask(topic, news, LEASE_MS, LEASE_MS)).sent;
  }

  async #ask<Answer>(
    topic: string,
    question: unknown,
    timeoutMs: number,
    aliveMs: number,
  ): Promise<FleetAnswers<Answer> & { readonly sent: boolean }> {
    const id = randomUUID();
    let sent = false;
    const outcomes = new Map<string, Outcome>();
    const heard = new Notifier();
    const hear = (replica: string, outcome: Outcome): void => {
      outcomes.set(replica, outcome);
      heard.notify();
    };
    const gather = async (): Promise<void> => {
      const awaited = [this.replica];
      try {
        await this.#call(ASK, this.channel, encode({ kind: 'ask', from: this.replica, topic, question, id }));
        sent = true;
        awaited.push(...this.#roll.filter(([, ageMs]) => ageMs < aliveMs).map(([replica]) => replica));
      } catch (error) {
        this.#onFault(error);
      }
      while (awaited.some((replica) => !outcomes.has(replica))) await heard.changed();
    };
    this.#asking.set(id, hear);
    void this.#handle(topic, question).then((outcome) => hear(this.replica, outcome));
    await withDeadline(gather(), timeoutMs, () => {});
    this.#asking.delete(id);

    const answers: { replica: string; answer: Answer }[] = [];
    const silent: string[] = [];
    const known = new Set([this.replica, ...outcomes.keys(), ...this.#roll.map(([replica]) => replica)]);
    for (const replica of [...known].sort()) {
      const outcome = outcomes.get(replica);
      if (!outcome || 'failed' in outcome) silent.push(replica);
      else answers.push({ replica, answer: outcome.answer as Answer });
    }
    return { answers, silent, sent };
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    this.#subscription.close();
    await this.#connection.quick
      .run((redis) => redis.hdel(`${this.#connection.prefix}replicas`, this.replica))
      .catch(() => {});
  }

  #inbox(replica: string): string {
    return `${this.#connection.channelPrefix}replica:${replica}`;
  }

  async #call(script: string, channel: string, message: string): Promise<void> {
    const recentRoll = Date.now() - this.#rollReadAtMs < ALIVE_MS ? this.#roll : [];
    const args = [channel, message, this.replica, JSON.stringify(recentRoll)];
    const key = `${this.#connection.prefix}replicas`;
    this.#roll = (await this.#connection.quick.run((redis) => redis.eval(script, 1, key, ...args))) as Roll;
    this.#rollReadAtMs = Date.now();
  }

  async #beat(): Promise<void> {
    if (!this.stretch) return;
    if (this.#unheardBeats++ >= MAX_UNHEARD_BEATS) return this.#subscription.restart();
    try {
      await this.#call(BEAT, this.#inbox(this.replica), encode({ kind: 'beat', sentAtMs: performance.now() }));
      for (const listener of this.#beatListeners) listener();
    } catch (error) {
      this.#onFault(error);
    }
  }

  /** A replica with no handler, or whose handler throws, counts as silent, and is not waited for. */
  async #handle(topic: string, question: unknown): Promise<Outcome> {
    const handler = this.#handlers.get(topic);
    try {
      return handler ? { answer: await handler(question as never) } : { failed: true };
    } catch {
      return { failed: true };
    }
  }

  async #receive(text: string): Promise<void> {
    const message: Message = JSON.parse(text);
    if (message.kind === 'beat') {
      this.#unheardBeats = 0;
      this.#leaseEndsAtMs = message.sentAtMs + LEASE_MS;
    }
    if (message.kind === 'answer') this.#asking.get(message.id)?.(message.from, message.outcome);
    if (message.kind !== 'ask' || message.from === this.replica) return;
    const outcome = await this.#handle(message.topic, message.question);
    if (message.id === undefined) return;
    const answer = encode({ kind: 'answer', from: this.replica, id: message.id, outcome });
    await this.#connection.bulk.run((redis) => redis.publish(this.#inbox(message.from), answer));
  }
}

function encode(message: Message): string {
  return JSON.stringify(message);
}
