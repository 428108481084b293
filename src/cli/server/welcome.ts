import { basename } from 'node:path';
import { formatAddress, type ListenAddress } from '../../base/address.ts';
import { packagedFile } from '../../base/package.ts';
import { shellWord } from '../../base/shell.ts';
import type { Config } from '../../config/schema.ts';
import { reachable } from '../../envoy/clusters.ts';
import { Origins } from '../../origin/origins.ts';

/** What `cachew up` prints once it is ready. It offers no bare `insteadOf`, which would lose a job's login. */
export function welcome(config: Config, listeners: Map<string, ListenAddress>, caFile: string | undefined): string {
  const urls = ['https', 'http'].flatMap((scheme) => {
    const address = listeners.get(`cachew-${scheme}`);
    return address ? [`${scheme}://${formatAddress(reachable(address))}`] : [];
  });
  const base = config.url ?? urls[0] ?? '';
  // Under `npm start` the command is not on PATH.
  const installed = basename(process.argv[1] ?? '') === 'cachew';
  const program = installed ? ['cachew'] : [process.execPath, packagedFile('dist/cli/main.js')];
  const trust = caFile && base.startsWith('https:') ? ['--ca-file', caFile] : [];
  const command = [...program, 'git', 'setup', '--no-ssh', '--url', base, ...trust].map(shellWord).join(' ');
  const gitHelp =
    config.git && new Origins(config.origins).advertised.length > 0
      ? ['', 'To fetch through it with the logins that git has, and still push to the origin:', '', `  ${command}`]
      : [];
  return [`cachew is ready at ${urls.join(' and ')}`, ...gitHelp, ''].join('\n');
}
