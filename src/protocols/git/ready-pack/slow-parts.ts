/**
 * Knows which parts will take long to make, so that no client waits for one.
 *
 * A part's size is known only as its pack arrives. Until then a client loses nothing by waiting, since its ordinary fetch
 * would read the same fill.
 */
import { Notifier } from '../../../base/async.ts';
import { closeBody } from '../../../base/http.ts';
import type { Answer, EntryAddress } from '../../../engine/plan.ts';

const nameOf = ({ key }: EntryAddress): string => key.join('\n');

export class SlowParts {
  readonly #names = new Set<string>();
  readonly #changes = new Notifier();

  add(address: EntryAddress): void {
    this.#names.add(nameOf(address));
    this.#changes.notify();
  }

  /** The part has been made, or never will be. */
  delete(address: EntryAddress): void {
    this.#names.delete(nameOf(address));
    this.#changes.notify();
  }

  /** `undefined` once the part has turned out to be slow. It is still made and stored. */
  async unlessSlow(address: EntryAddress, loading: Promise<Answer>): Promise<Answer | undefined> {
    while (!this.#names.has(nameOf(address))) {
      const answer = await Promise.race([loading, this.#changes.changed()]);
      if (answer) return answer;
    }
    // The next caller meets any failure again, and is told of it.
    loading.then(({ reply }) => closeBody(reply.body)).catch(() => {});
    return undefined;
  }
}
