/** `cachew git warm URL` */

import { CacheError } from '../../../base/errors.ts';
import { parseJson } from '../../../base/json.ts';
import { quotedStart } from '../../../base/text.ts';
import { formatBytes } from '../../../base/units.ts';
import { READY_PACK_ENDPOINT } from '../../../git/ready-pack-format.ts';
import { encodeFetch } from '../../../git/requests.ts';
import { serviceCall } from '../../../git/smart-http.ts';
import { WARM_ENDPOINT, type WarmAnswer } from '../../../git/snapshot-format.ts';
import type { ClientOptions } from '../../client.ts';
import { interruptibly } from '../../interrupt.ts';
import type { RepositoryHttp } from '../transport/repository.ts';
import { refusal } from '../transport/upload-pack.ts';
import { listRefs } from './listing.ts';
import { connect, sourceOf } from './source.ts';

function parseAnswer(text: string): WarmAnswer {
  const answer = parseJson(text) as WarmAnswer | undefined;
  if (answer && /^[0-9a-f]{40,64}$/.test(answer.commit) && Number.isSafeInteger(answer.size)) return answer;
  throw new CacheError('bad-answer', "the answer is not a cache's; is --url right?");
}

async function warmSnapshot(http: RepositoryHttp, signal: AbortSignal): Promise<string> {
  const response = await http.request(WARM_ENDPOINT, { method: 'POST', signal });
  if (response.statusCode !== 200) throw await refusal(response);
  const { commit, size, built } = parseAnswer(await quotedStart(response));
  return `Snapshot: ${built ? 'made' : 'already current'} at ${commit} (${formatBytes(size)})`;
}

/** Asks what `git clone` would. The cache answers once it has indexed the pack, and stores it with no reader. */
async function warmReadyPack(http: RepositoryHttp, signal: AbortSignal): Promise<string> {
  const origin = await listRefs(http, signal);
  if (origin.version !== 2) return 'Ready pack: none, since the origin does not speak protocol v2';
  const wants = [...new Set(origin.refs.map(({ id }) => id))];
  const fetch = encodeFetch({ ...origin, flags: ['thin-pack', 'no-progress', 'ofs-delta'], wants });
  const { method, headers, body } = serviceCall({ version: 2, body: fetch });
  const response = await http.request(READY_PACK_ENDPOINT, { method, headers, body, signal });
  if (response.statusCode === 422) return `Ready pack: none, since ${(await refusal(response)).message}`;
  if (response.statusCode !== 200) throw await refusal(response);
  response.destroy();
  return 'Ready pack: current';
}

export async function warm(url: string, options: ClientOptions): Promise<void> {
  const http = await connect(sourceOf(url, options), options, {});
  await interruptibly(async (signal) => {
    console.log(await warmSnapshot(http, signal));
    console.log(await warmReadyPack(http, signal));
  });
}
