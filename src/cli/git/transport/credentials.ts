/** Git's credential helpers, through `git credential` (git-credential, "Input/output format"). */
import { type GitResult, runGit, type UserGitOptions } from './run.ts';

export type CredentialFields = readonly (readonly [name: string, value: string])[];

/** Set while the user's helpers run, since the one of `cachew git setup` is among them and must keep quiet. */
export const ASKING_VARIABLE = 'CACHEW_ASKING_FOR_ORIGIN';

function runCredential(action: string, fields: CredentialFields, options: UserGitOptions): Promise<GitResult> {
  const env = { ...options.env, [ASKING_VARIABLE]: '1' };
  return runGit(['credential', action], { ...options, env, input: formatCredential(fields) });
}

export function parseCredential(text: string): CredentialFields {
  return [...text.matchAll(/^([^=\n]+)=([^\n]*)/gm)].map(([, name = '', value = '']) => [name, value]);
}

export function formatCredential(fields: CredentialFields): string {
  return fields.map(([name, value]) => `${name}=${value}\n`).join('');
}

export function fieldOf(fields: CredentialFields, name: string): string | undefined {
  return fields.findLast(([field]) => field === name)?.[1];
}

export function basicAuthorization(username: string, password: string): string {
  return `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`;
}

export function authorizationOf(fields: CredentialFields): string {
  const [scheme, credential] = [fieldOf(fields, 'authtype'), fieldOf(fields, 'credential')];
  if (scheme && credential) return `${scheme} ${credential}`;
  return basicAuthorization(fieldOf(fields, 'username') ?? '', fieldOf(fields, 'password') ?? '');
}

/** `undefined` when no helper and no prompt gave one. */
export async function fillCredential(
  url: URL,
  known: CredentialFields,
  options: UserGitOptions,
): Promise<CredentialFields | undefined> {
  const { code, stdout } = await runCredential('fill', [['url', url.href], ...known], options);
  return code === 0 ? parseCredential(stdout) : undefined;
}

/** Lets the helpers keep a credential that worked, or forget one that did not. */
export async function reportCredential(
  verdict: 'approve' | 'reject',
  fields: CredentialFields,
  options: UserGitOptions,
): Promise<void> {
  await runCredential(verdict, fields, options);
}
