import { hashParts } from '../../src/base/hash.ts';

/** Each actor has a stream of its own, so a seed fixes what each one does, though not how they interleave. */
export function seeded(seed, actor) {
  let draws = 0;
  const below = (bound) => Number.parseInt(hashParts([seed, actor, draws++].map(String)).slice(0, 10), 16) % bound;
  return {
    below,
    pick: (items) => items[below(items.length)],
    chance: (share) => below(1000) < 1000 * share,
    shuffled: (items) =>
      items
        .map((item) => [below(2 ** 32), item])
        .sort(([one], [other]) => one - other)
        .map(([, item]) => item),
  };
}
