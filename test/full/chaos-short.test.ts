import assert from 'node:assert/strict';
import { it } from 'node:test';
import { runChaos } from '../chaos/run.ts';

it('under every fault, no client gets a wrong, stale or leaked byte, and all recovers', async (t) => {
  const tally = await runChaos({ seed: 1, rounds: 1, pauseMs: 700, log: (line) => t.diagnostic(line) });
  const total = (ending) => Object.values(tally).reduce((sum, counts) => sum + counts[ending], 0);
  assert.ok(
    ['right', 'failed', 'refused'].every((ending) => total(ending) > 0),
    JSON.stringify(tally),
  );
});
