import assert from 'node:assert/strict';
import { constants, PerformanceObserver } from 'node:perf_hooks';
import { it } from 'node:test';
import { noteBufferGarbage } from '../../src/base/buffer-garbage.ts';
import { MIB } from '../../src/base/units.ts';
import { eventually } from '../support/scratch.ts';

it('a long body brings on minor collections, and leaves `gc` hidden', async (t) => {
  let minor = 0;
  const observer = new PerformanceObserver((list) => {
    minor += list.getEntries().filter(({ detail }) => detail.kind === constants.NODE_PERFORMANCE_GC_MINOR).length;
  });
  observer.observe({ type: 'gc' });
  t.after(() => observer.disconnect());
  for (let count = 0; count < 600; count++) noteBufferGarbage(MIB);
  await eventually(() => minor >= 100);
  assert.equal(globalThis.gc, undefined);
});
