/**
 * Gives git, for a URL on the cache, the login that it would have sent to the origin: an `Authorization` in the
 * origin's `http.<url>.extraHeader`, a login in an `insteadOf` rule or in `.netrc`, or else what the origin's own
 * credential helpers say. For a push, which goes to the origin, it gives the login of the `insteadOf` rule that setup's
 * `pushInsteadOf` hides. It stores nothing itself.
 */
import { MINUTE_MS } from '../../../base/units.ts';
import { serviceCall } from '../../../git/smart-http.ts';
import { type ConfigEntry, GitSettings } from '../transport/config.ts';
import {
  ASKING_VARIABLE,
  basicAuthorization,
  type CredentialFields,
  fieldOf,
  fillCredential,
  reportCredential,
} from '../transport/credentials.ts';
import { loginInRewrite, standingLogins, type UrlLogin, usernameOnly } from '../transport/logins.ts';
import { spellingsOf } from '../transport/rewrites.ts';

const ADDRESS_FIELDS = ['protocol', 'host', 'path', 'url'];
/** GitHub and Azure DevOps take a token as the password of any user. */
const TOKEN_USER = 'x-access-token';
const TRIAL_TIMEOUT_MS = MINUTE_MS;

const withoutAddress = (fields: CredentialFields): CredentialFields =>
  fields.filter(([name]) => !ADDRESS_FIELDS.includes(name));

/** Git has decoded the path. One with a dot segment could lead from this origin's prefix to another's. */
function requestedUrl(request: CredentialFields): URL | undefined {
  const segments = (fieldOf(request, 'path') ?? '').replace(/\/info\/lfs(\/.*)?$/, '').split('/');
  if (segments.some((segment) => /^\.\.?$/.test(segment))) return undefined;
  const path = segments.map((segment) => segment.replace(/[%?#\\\s]/g, encodeURIComponent)).join('/');
  const url = `${fieldOf(request, 'protocol')}://${fieldOf(request, 'host')}/${path}`;
  return URL.canParse(url) ? new URL(url) : undefined;
}

function fromHeader(authorization: string, takesAnyScheme: boolean): CredentialFields {
  const [, scheme = '', value = ''] = /^(\S+)\s+(.+)$/.exec(authorization) ?? [];
  const [, username, password = ''] =
    /^([^:\n\r\0]*):([^\n\r\0]*)$/.exec(Buffer.from(value, 'base64').toString()) ?? [];
  if (scheme.toLowerCase() === 'basic' && username !== undefined) return Object.entries({ username, password });
  if (!value) return [];
  return takesAnyScheme
    ? Object.entries({ 'capability[]': 'authtype', authtype: scheme, credential: value, ephemeral: '1' })
    : Object.entries({ username: TOKEN_USER, password: value });
}

/** Git does not say which remote it pushes to, so this goes by the repository's own, and then by rules for a whole host. */
function loginForPush(settings: GitSettings, origin: URL): UrlLogin | undefined {
  const remotes = settings.entries.filter(({ section, name }) => section === 'remote' && name === 'url');
  const typedUrls = [
    ...remotes
      .toSorted((left, right) => Number(right.subsection === 'origin') - Number(left.subsection === 'origin'))
      .map(({ value }) => value),
    ...spellingsOf(origin.host),
  ];
  return typedUrls
    .map((url) => loginInRewrite(settings, url, origin, 'pushinsteadof') ?? loginInRewrite(settings, url, origin))
    .find(Boolean);
}

async function answerForPush(origin: URL, request: CredentialFields, settings: GitSettings): Promise<CredentialFields> {
  const login = loginForPush(settings, origin);
  // A URL that names another user was never one that the rule rewrote.
  if (!login || (fieldOf(request, 'username') ?? login.username) !== login.username) return [];
  // A user with no password is a token, unless a helper knows its password.
  const known = [['username', login.username] as const];
  const filled = !login.password && (await fillCredential(origin, known, { env: { GIT_TERMINAL_PROMPT: '0' } }));
  return filled ? withoutAddress(filled) : Object.entries(login);
}

/** Whether git would have someone to ask after a login had failed. */
function hasHelpers({ entries }: GitSettings): boolean {
  const isUsers = ({ section, name, value }: ConfigEntry): boolean =>
    section === 'credential' && name === 'helper' && value !== '' && !value.includes(ASKING_VARIABLE);
  const asks = ({ section, name }: ConfigEntry): boolean => section === 'core' && name === 'askpass';
  return (
    Boolean(process.env.GIT_ASKPASS || process.env.SSH_ASKPASS) ||
    entries.some((entry) => isUsers(entry) || asks(entry))
  );
}

/** A cache that cannot be asked is left for git to report. */
async function isRefused({ username, password }: UrlLogin, url: URL, settings: GitSettings): Promise<boolean> {
  try {
    const { GitHttp } = await import('../transport/http.ts');
    const http = await GitHttp.to(url.href, { settings, authorization: basicAuthorization(username, password) });
    const { endpoint, headers } = serviceCall({ version: 2 });
    const answer = await http.request(endpoint, { headers, signal: AbortSignal.timeout(TRIAL_TIMEOUT_MS) });
    answer.destroy();
    return [401, 403, 404].includes(answer.statusCode ?? 0);
  } catch {
    return false;
  }
}

/** Git goes on to its helpers when such a login fails, but takes only one answer from a helper. So each is tried first. */
async function firstAccepted(
  logins: readonly UrlLogin[],
  url: URL,
  settings: GitSettings,
): Promise<UrlLogin | undefined> {
  if (logins.length === 1 && !hasHelpers(settings)) return logins[0];
  for (const login of logins) if (!(await isRefused(login, url, settings))) return login;
  return undefined;
}

async function askHelpers(
  origin: URL,
  known: CredentialFields,
  refused: readonly UrlLogin[],
): Promise<CredentialFields> {
  const username = usernameOnly(refused);
  // With a login to fall back on, git's own error says more than a failed prompt would.
  const options = { showErrors: refused.length === 0 };
  const filled = await fillCredential(origin, username ? [...known, ['username', username]] : known, options);
  if (filled) return withoutAddress(filled);
  if (refused[0]) return Object.entries(refused[0]);
  process.stderr.write(
    `cachew: found no HTTPS login for ${origin.host}. To fetch with an SSH key, run "cachew git setup" with --helper or --no-ssh\n`,
  );
  // The user has been asked already, if they can be.
  return [['quit', '1']];
}

export async function answerCredentialRequest(action: string, request: CredentialFields): Promise<CredentialFields> {
  const url = requestedUrl(request);
  if (!url || process.env[ASKING_VARIABLE]) return [];
  const settings = await GitSettings.read();
  const origin = settings.originOf(url);
  if (!origin) return action === 'get' ? answerForPush(url, request, settings) : [];
  const [, header] = settings.extraHeaders(origin).findLast(([name]) => name === 'authorization') ?? [];
  // Git never tells its helpers of a header's token, so nor does this.
  if (header) {
    const takesAnyScheme = request.some(([name, value]) => name === 'capability[]' && value === 'authtype');
    return action === 'get' ? fromHeader(header, takesAnyScheme) : [];
  }
  const logins = standingLogins(settings, origin, process.env);
  const known = withoutAddress(request);
  if (action === 'get') {
    const login = await firstAccepted(logins, url, settings);
    return login ? Object.entries(login) : askHelpers(origin, known, logins);
  }
  const cameFromHelpers = !logins.some((login) =>
    Object.entries(login).every(([name, value]) => (fieldOf(request, name) ?? '') === value),
  );
  if (cameFromHelpers && (action === 'store' || action === 'erase')) {
    await reportCredential(action === 'store' ? 'approve' : 'reject', [['url', origin.href], ...known], {
      showErrors: true,
    });
  }
  return [];
}
