import { readFile, rename, writeFile } from 'node:fs/promises';
import { ignoreMissing } from '../../base/errors.ts';
import type { EntryKey } from '../contract.ts';
import type { RedisConnection } from './connection.ts';

export interface LoggedPurge {
  readonly scope: string;
  /** Entries of other scopes that go with it. */
  readonly also: readonly EntryKey[];
}

export interface UnreadPurges {
  readonly purges: readonly (LoggedPurge & { readonly id: string })[];
  /** Some were dropped from the log before this replica read them. */
  readonly lost: boolean;
  /** Records that these are done. */
  markDone(): Promise<void>;
}

export const MAX_LOGGED_PURGES = 10_000;
const MAX_KEYS_PER_LINE = 500;
const READ_BATCH = 200;

/** Trimming counts as a deletion, after which even a full Redis lets a script write. */
const APPEND = `
redis.call('XTRIM', KEYS[1], 'MAXLEN', ARGV[1] - 1)
redis.call('XADD', KEYS[1], '*', 'purge', ARGV[2])`;

/** The last purges, in the stream `purges`. A file holds the id of the last one that this replica has carried out. */
export class PurgeLog {
  readonly #connection: RedisConnection;
  readonly #key: string;
  readonly #file: string;
  #position = '0-0';

  private constructor(connection: RedisConnection, file: string) {
    this.#connection = connection;
    this.#key = `${connection.prefix}purges`;
    this.#file = file;
  }

  /** A replica with no file is new, and holds nothing that an earlier purge was meant for. */
  static async open(connection: RedisConnection, file: string): Promise<PurgeLog> {
    const log = new PurgeLog(connection, file);
    const saved = await readFile(file, 'latin1').catch(ignoreMissing);
    if (saved === undefined) {
      const last = await connection.bulk
        .run((redis) => redis.xrevrange(log.#key, '+', '-', 'COUNT', 1))
        .catch(() => []);
      await log.#save(last[0]?.[0] ?? '0-0');
    } else if (/^\d{1,15}-\d{1,15}$/.test(saved)) {
      log.#position = saved;
    }
    return log;
  }

  async append({ scope, also }: LoggedPurge): Promise<void> {
    for (let start = 0; start === 0 || start < also.length; start += MAX_KEYS_PER_LINE) {
      const line = JSON.stringify({ scope, also: also.slice(start, start + MAX_KEYS_PER_LINE) });
      await this.#connection.bulk.run((redis) => redis.eval(APPEND, 1, this.#key, MAX_LOGGED_PURGES, line));
    }
  }

  /** The next few, or `undefined` when there are none. */
  async unread(): Promise<UnreadPurges | undefined> {
    const { bulk } = this.#connection;
    const lines = await bulk.run((redis) => redis.xrange(this.#key, `(${this.#position}`, '+', 'COUNT', READ_BATCH));
    const [lastId] = lines.at(-1) ?? [];
    if (lastId === undefined) return undefined;
    const [length, done] = await bulk.run((redis) =>
      Promise.all([redis.xlen(this.#key), redis.xrange(this.#key, '-', this.#position, 'COUNT', 1)]),
    );
    return {
      purges: lines.map(([id, fields]) => ({ ...JSON.parse(fields[1] as string), id })),
      lost: length >= MAX_LOGGED_PURGES && done.length === 0,
      markDone: () => this.#save(lastId),
    };
  }

  /** A full disk must not stop a purge. With an older position, the next start only repeats some. */
  async #save(position: string): Promise<void> {
    this.#position = position;
    await writeFile(`${this.#file}.new`, position)
      .then(() => rename(`${this.#file}.new`, this.#file))
      .catch(() => {});
  }
}
