import { formatAddress, type ListenAddress } from '../../base/address.ts';
import type { Config } from '../../config/schema.ts';
import { reachable } from '../../envoy/bootstrap.ts';
import { Origins } from '../../origin/origins.ts';

function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

/** What `cachew up` prints once it is ready. */
export function welcome(config: Config, listeners: Map<string, ListenAddress>, caFile: string | undefined): string {
  const urls = ['https', 'http'].flatMap((scheme) => {
    const address = listeners.get(`cachew-${scheme}`);
    return address ? [`${scheme}://${formatAddress(reachable(address))}`] : [];
  });
  const base = config.url ?? urls[0];
  const origins = new Origins(config.origins);
  const settings = origins.advertised.flatMap((origin) => [
    [`url.${base}${origins.gitPrefixes(origin)[0]}/.insteadOf`, `https://${origin.name}/`],
    [`url.https://${origin.name}/.pushInsteadOf`, `https://${origin.name}/`],
  ]);
  if (caFile && base?.startsWith('https:')) settings.push([`http.${base}/.sslCAInfo`, caFile]);
  const lines = settings.map((words) => `  git config --global ${words.map(shellWord).join(' ')}`);
  const gitHelp =
    config.git && origins.advertised.length > 0
      ? ['', 'To fetch through it, and still push to the origin:', '', ...lines]
      : [];
  return [`cachew is ready at ${urls.join(' and ')}`, ...gitHelp, ''].join('\n');
}
