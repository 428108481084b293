import assert from 'node:assert/strict';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { withDeadline } from '../../src/base/async.ts';
import { residentMb } from '../support/process.ts';
import { eventually } from '../support/scratch.ts';
import { seeded } from '../support/seeded.ts';
import { FAULTS } from './faults.ts';
import { TRAFFIC } from './traffic.ts';
import { LOGINS, startWorld } from './world.ts';

const CLIENTS = 4;
const HANG_MS = 90_000;
const MAX_RESIDENT_MB = 300;

const mayRead = (name, login) => name === 'public' || login === 'alice';

async function attempt(world, kind, name, login, random) {
  const what = `${kind} of ${name} as ${login}`;
  const working = TRAFFIC[kind](world, name, login, random).catch((error) => assert.fail(`${what}: ${error.message}`));
  const succeeded = await withDeadline(working, HANG_MS, () => assert.fail(`HANG: ${what}`));
  assert.ok(!succeeded || mayRead(name, login), `LEAK: ${what}`);
  return succeeded;
}

/** A mirror's one long-lived `cat-file` is the only child that an idle service may have. */
function leaksOf({ pid, state }) {
  const open = readdirSync(`/proc/${pid}/fd`).map((descriptor) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${descriptor}`);
    } catch {
      return '';
    }
  });
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);
  return [
    ...readdirSync(join(state, 'cache/spool')).map((name) => `the spool ${name}`),
    ...open.filter((path) => path.startsWith(state)),
    ...(open.length > 150 ? [`${open.length} descriptors`] : []),
    ...children
      .map((child) => readFileSync(`/proc/${child}/cmdline`, 'utf8'))
      .filter((line) => !line.includes('cat-file')),
    ...(residentMb(pid, 'VmRSS') > MAX_RESIDENT_MB ? [`${residentMb(pid, 'VmRSS')} MB resident`] : []),
  ];
}

async function storm(world, { seed, rounds, pauseMs, log }) {
  const tally = Object.fromEntries(Object.keys(TRAFFIC).map((kind) => [kind, { right: 0, failed: 0, refused: 0 }]));
  let raging = true;
  const repeat = async (actor, step) => {
    const random = seeded(seed, actor);
    while (raging) await step(random);
  };
  const client = async (random) => {
    const [kind, name, login] = [Object.keys(TRAFFIC), ['public', 'private'], ['alice', ...Object.keys(LOGINS)]].map(
      random.pick,
    );
    const succeeded = await attempt(world, kind, name, login, random);
    tally[kind][succeeded ? 'right' : mayRead(name, login) ? 'failed' : 'refused']++;
    await sleep(succeeded ? 10 : 50);
  };
  const faults = async () => {
    const random = seeded(seed, 'faults');
    const pause = () => sleep(pauseMs);
    for (let round = 0; round < rounds && raging; round++) {
      const left = Object.keys(FAULTS);
      while (left.length > 0 && raging) {
        const [fault] = left.splice(random.below(left.length), 1);
        await pause();
        log(`round ${round + 1}: ${fault}`);
        await FAULTS[fault](world, random, pause);
      }
    }
  };
  const actors = [
    faults(),
    repeat('writer', (random) => sleep(400).then(random.pick(world.changes))),
    ...Array.from({ length: CLIENTS }, (_, index) => repeat(`client ${index}`, client)),
  ];
  const stop = () => {
    raging = false;
  };
  await Promise.allSettled(actors.map((actor) => actor.finally(stop)));
  await Promise.all(actors);
  return tally;
}

/** Every fault strikes once in each round. Afterwards everything must work again by itself, with nothing left over. */
export async function runChaos({ seed, rounds, pauseMs, log = (_line) => {} }) {
  const world = await startWorld(seeded(seed, 'world'));
  try {
    const tally = await storm(world, { seed, rounds, pauseMs, log });
    const random = seeded(seed, 'calm');
    for (const kind of Object.keys(TRAFFIC)) {
      for (const name of ['public', 'private']) {
        const deadline = Date.now() + HANG_MS;
        for (let inARow = 0; inARow < 8; ) {
          inARow = (await attempt(world, kind, name, 'alice', random)) ? inARow + 1 : await sleep(200, 0);
          assert.ok(Date.now() < deadline, `NO RECOVERY: ${kind} of ${name}`);
        }
      }
    }
    for (const replica of world.stack.replicas)
      await eventually(() => !assert.deepEqual(leaksOf(replica), []), 'leaks to clear');
    const errors = world.stack.logs().filter(({ level, reason }) => level === 'error' || reason === 'internal-error');
    assert.deepEqual(errors, []);
    return tally;
  } catch (error) {
    log(world.stack.replicas.map(({ output }) => output.slice(-4000)).join('\n'));
    throw error;
  } finally {
    await world.close();
  }
}
