/** Names at the git origin that do not stand for one repository: `hiding.git` and `reused.git`. */
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { git } from '../support/git.ts';
import { basic } from '../support/http.ts';

/** Only `insider` sees the hidden branch. `reused.git` is a new private repository after each `reuseName`. */
export async function startViews(origin, insider) {
  const hiding = await origin.create('hiding.git', { commits: 1 });
  await git(['clone', '-q', '--bare', '--no-local', hiding.path, join(origin.root, 'outside/hiding.git')]);
  await hiding.git(['checkout', '-q', '-b', 'hidden']);
  const views = {
    hidden: await hiding.commit(),
    owners: [],
    async reuseName() {
      const [name, login] = [`owner-${views.owners.length}/reused.git`, basic('owner', randomUUID())];
      origin.readers.set(name, new Set([login]));
      views.owners.push({ login, commit: await (await origin.create(name, { commits: 1 })).head() });
    },
    route(request) {
      if (request.url.startsWith('/reused.git/')) request.url = `/owner-${views.owners.length - 1}${request.url}`;
      if (request.url.startsWith('/hiding.git/') && request.headers.authorization !== insider) {
        request.url = `/outside${request.url}`;
      }
    },
  };
  await views.reuseName();
  await views.reuseName();
  return views;
}
