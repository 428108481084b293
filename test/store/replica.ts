import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import pino from 'pino';
import { parseConfig } from '../../src/config/load.ts';
import { openStorage } from '../../src/store/open.ts';
import { Events } from '../../src/telemetry/events.ts';
import { scratch } from '../support/scratch.ts';
import { drain, recordOf } from './contract.ts';

export const MB = 1024 * 1024;
export const LOCAL = 'cache memory {}\ncache disk {}\n';

export const configOf = (caches: string, state = scratch('state')) =>
  parseConfig(`state = "${state}"\nticket-secret = "a secret for the tests"\n${caches}`, 'cachew.hcl', {}).config;

/** One replica's storage, used as the engine uses it. */
export async function openReplica(caches: string, state = scratch('state')) {
  const events = new Events();
  const faults: { tier: string; error: any }[] = [];
  const hits: string[] = [];
  const logLines: string[] = [];
  events.on('tierFault', (tier, error) => faults.push({ tier, error }));
  events.on('tierLookup', (tier, found) => found && hits.push(tier));
  const log = pino({}, { write: (line) => logLines.push(line) });
  const storage = await openStorage(configOf(caches, state), events, log);
  const { store } = storage;
  return {
    ...storage,
    state,
    faults,
    hits,
    logLines,
    async commit(key, body: Buffer, extra = {}) {
      const spool = await store.createSpool();
      try {
        for (let start = 0; start < body.length; start += MB) await spool.append(body.subarray(start, start + MB));
        spool.end();
        return await store.commit(key, recordOf(body, extra), spool);
      } finally {
        await spool.release();
      }
    },
    /** The whole body, or `undefined` for a miss. It throws if a body that was promised breaks. */
    async fetch(key): Promise<Buffer | undefined> {
      const entry = await store.open(key);
      try {
        if (!entry || (entry.copyToLocal && !(await entry.copyToLocal()))) return undefined;
        return Buffer.concat(await drain(entry.read()));
      } finally {
        entry?.close();
      }
    },
    async holds(key): Promise<boolean> {
      const entry = await store.open(key);
      entry?.close();
      return entry !== undefined;
    },
  };
}

export function filesHolding(directory: string, bytes: Buffer): string[] {
  return readdirSync(directory, { recursive: true })
    .map((name) => join(directory, String(name)))
    .filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile() && readFileSync(path).includes(bytes));
}

/** Gives a function that stops each thing when the test ends, last first, and passes it through. */
export function cleanUpAfter(test) {
  const started = [];
  test.after(async () => {
    for (const thing of started.reverse()) await (thing.close ? thing.close() : thing.stop());
  });
  return async <T>(starting: Promise<T>): Promise<T> => {
    const thing = await starting;
    started.push(thing);
    return thing;
  };
}
