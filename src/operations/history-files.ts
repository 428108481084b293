/**
 * Keeps the history and the causes of misses across a restart, as JSON under `state/history/v1/`:
 *
 *   minute-<start>.json, hour-<start>.json   the `Usage` of the stretch that starts at that time, in ms
 *   marks.json                               what `MissCauses` remembers
 *
 * Each file is replaced whole, by a rename. One that cannot be read costs only what was in it.
 */
import { mkdir, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { KeyedLock } from '../base/async.ts';
import { messageOf } from '../base/errors.ts';
import { MINUTE_MS, SECOND_MS } from '../base/units.ts';
import type { History, Stretch } from '../telemetry/history.ts';
import type { OperationsContext } from './context.ts';

const SAVE_EVERY_MS = 10 * SECOND_MS;
/** They are one file, of up to 2 MB. */
const SAVE_MARKS_EVERY_MS = MINUTE_MS;
const STRETCH_FILE = /^(minute|hour)-(\d+)\.json$/;
const MARKS_FILE = 'marks.json';
const PARTIAL_FILE = 'partial';

export class HistoryFiles {
  readonly #context: OperationsContext;
  readonly #history: History;
  readonly #directory: string;
  readonly #order = new KeyedLock();
  /** What each file holds. */
  readonly #saved = new Map<string, Stretch | undefined>();
  #marks = { version: 0, savedAtMs: 0 };
  #failing = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(context: OperationsContext, history: History) {
    this.#context = context;
    this.#history = history;
    this.#directory = join(context.config.state, 'history', 'v1');
  }

  async open(): Promise<void> {
    for (const file of await readdir(this.#directory).catch(() => [])) {
      await this.#load(file).catch((error) =>
        this.#context.log.warn({ file, error: messageOf(error) }, 'a file of the history cannot be read'),
      );
    }
    for (const stretch of this.#history.stretches()) this.#saved.set(fileOf(stretch), stretch);
    this.#timer = setInterval(() => void this.#save(SAVE_MARKS_EVERY_MS), SAVE_EVERY_MS).unref();
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    await this.#save(0);
  }

  async #load(file: string): Promise<void> {
    const read = async () => JSON.parse(await readFile(join(this.#directory, file), 'utf8'));
    if (file === MARKS_FILE) this.#context.engine.causes.restore(await read());
    const [, unit, start] = STRETCH_FILE.exec(file) ?? [];
    if (unit === undefined) return;
    this.#saved.set(file, undefined);
    this.#history.add({ unit: unit as Stretch['unit'], startMs: Number(start), usage: await read() });
  }

  async #save(marksAfterMs: number): Promise<void> {
    const { events, log } = this.#context;
    let problem: string | undefined;
    try {
      await this.#order.run('save', () => this.#saveStretches().then(() => this.#saveMarks(marksAfterMs)));
    } catch (error) {
      problem = `the history cannot be saved, so a restart would lose it: ${messageOf(error)}`;
      if (!this.#failing) log.warn(problem);
    }
    this.#failing = problem !== undefined;
    events.emit('problem', 'history', problem);
  }

  async #saveStretches(): Promise<void> {
    const current = new Map(this.#history.stretches().map((stretch) => [fileOf(stretch), stretch]));
    for (const file of this.#saved.keys()) {
      if (current.has(file)) continue;
      await rm(join(this.#directory, file), { force: true });
      this.#saved.delete(file);
    }
    for (const [file, stretch] of current) {
      if (this.#saved.get(file) === stretch) continue;
      await this.#write(file, stretch.usage);
      this.#saved.set(file, stretch);
    }
  }

  async #saveMarks(afterMs: number): Promise<void> {
    const { causes } = this.#context.engine;
    const { version } = causes;
    if (version === this.#marks.version || Date.now() - this.#marks.savedAtMs < afterMs) return;
    await this.#write(MARKS_FILE, causes.save());
    this.#marks = { version, savedAtMs: Date.now() };
  }

  async #write(file: string, value: unknown): Promise<void> {
    const partial = join(this.#directory, PARTIAL_FILE);
    await mkdir(this.#directory, { recursive: true, mode: 0o700 });
    await writeFile(partial, JSON.stringify(value));
    await rename(partial, join(this.#directory, file));
  }
}

function fileOf({ unit, startMs }: Stretch): string {
  return `${unit}-${startMs}.json`;
}
