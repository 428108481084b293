/**
 * Gives git, for a URL on the cache, the login that it would have sent to the origin: an `Authorization` in the
 * origin's `http.<url>.extraHeader`, or else what the origin's own credential helpers say. It stores nothing itself.
 */
import { GitSettings } from '../transport/config.ts';
import { type CredentialFields, fieldOf, fillCredential, reportCredential } from '../transport/credentials.ts';

const ADDRESS_FIELDS = ['protocol', 'host', 'path', 'url'];
/** Set while the origin's helpers run, in case this one is among them. */
const ASKING_VARIABLE = 'CACHEW_ASKING_FOR_ORIGIN';
/** GitHub and Azure DevOps take a token as the password of any user. */
const TOKEN_USER = 'x-access-token';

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

export async function answerCredentialRequest(action: string, request: CredentialFields): Promise<CredentialFields> {
  const url = requestedUrl(request);
  if (!url || process.env[ASKING_VARIABLE]) return [];
  const settings = await GitSettings.read();
  const origin = settings.originOf(url);
  if (!origin) return [];
  const [, header] = settings.extraHeaders(origin).findLast(([name]) => name === 'authorization') ?? [];
  // Git never tells its helpers of a header's token, so nor does this.
  if (header) {
    const takesAnyScheme = request.some(([name, value]) => name === 'capability[]' && value === 'authtype');
    return action === 'get' ? fromHeader(header, takesAnyScheme) : [];
  }
  const options = { env: { [ASKING_VARIABLE]: '1' }, showErrors: true };
  const known = withoutAddress(request);
  if (action === 'get') {
    const filled = await fillCredential(origin, known, options);
    // The user has been asked already, if they can be.
    return filled ? withoutAddress(filled) : [['quit', '1']];
  }
  if (action === 'store' || action === 'erase') {
    await reportCredential(action === 'store' ? 'approve' : 'reject', [['url', origin.href], ...known], options);
  }
  return [];
}
