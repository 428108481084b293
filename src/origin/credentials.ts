/** The operator's own credentials: for work that has no caller, and with `lend`, for callers who bring none. */
import { CacheError, messageOf } from '../base/errors.ts';
import { matchesPattern } from '../base/pattern.ts';
import { type PasswordConfig, TOKEN_USERNAME } from '../config/blocks/credentials.ts';
import type { Config } from '../config/schema.ts';
import type { Logger } from '../telemetry/log.ts';
import type { OriginClient } from './client.ts';
import { readSecret, unusableSecret } from './credentials-secret.ts';
import { GithubApp, readAppKey } from './github-app.ts';
import { type ListedOrigin, type Origin, Origins } from './origins.ts';

export interface OperatorCredential {
  /** The same while the secret rotates, and no secret itself. It can never equal a caller's credential. */
  readonly id: string;
  /**
   * The value of an `Authorization` header. Git and registries take `basic`, and GitHub's API takes `bearer`. It is empty
   * when an App turns out not to be installed on the repository, which is then read as anyone would.
   */
  authorization(style: 'basic' | 'bearer'): Promise<string>;
}

interface CredentialsContext {
  readonly origins: Origins;
  readonly client: OriginClient;
  readonly log: Logger;
}

interface Login {
  readonly repositories: readonly string[];
  readonly lend: boolean;
  readonly username: string;
  mayCover(path: string): boolean;
  secretFor(path: string): Promise<string | undefined>;
}

async function readPassword({ password }: PasswordConfig, origin: Origin): Promise<string> {
  const what = `the credentials password of ${origin.name}`;
  const secret = await readSecret(password, what);
  if (/\p{Cc}/u.test(secret)) throw unusableSecret(what, 'must be one line of text');
  return secret;
}

function loginsOf(origin: ListedOrigin, context: CredentialsContext): Login[] {
  const passwords = origin.config.credentials.map((block) => ({
    ...block,
    mayCover: () => true,
    secretFor: () => readPassword(block, origin),
  }));
  const apps = origin.config.githubApp.map((block) => {
    const app = new GithubApp(block, origin, context);
    return {
      ...block,
      username: TOKEN_USERNAME,
      mayCover: (path: string) => app.mayCover(path),
      secretFor: (path: string) => app.token(path),
    };
  });
  return [...passwords, ...apps];
}

/** `repositoryName` is `host/path`, folded. The first block whose `repositories` match it is the one that is used. */
export class OperatorCredentials {
  readonly #logins: ReadonlyMap<string, readonly Login[]>;

  constructor(context: CredentialsContext) {
    this.#logins = new Map(context.origins.listed.map((origin) => [origin.name, loginsOf(origin, context)]));
  }

  /** For warming, snapshots and any other work that no caller asked for. */
  forWork(origin: Origin, repositoryName: string): OperatorCredential | undefined {
    return this.#find(origin, repositoryName, () => true);
  }

  /** For a caller who brought no credential. What it fetches must make no grant for that caller. */
  forLending(origin: Origin, repositoryName: string): OperatorCredential | undefined {
    return this.#find(origin, repositoryName, ({ lend }) => lend);
  }

  #find(origin: Origin, repositoryName: string, usable: (login: Login) => boolean): OperatorCredential | undefined {
    const logins = this.#logins.get(origin.name);
    if (!logins?.length || !repositoryName.startsWith(`${origin.name}/`)) return undefined;
    const path = repositoryName.slice(origin.name.length + 1);
    const login = logins.find((each) => usable(each) && each.repositories.some((name) => matchesPattern(name, path)));
    if (!login?.mayCover(path)) return undefined;
    return {
      id: `operator ${origin.name} ${logins.indexOf(login)}`,
      async authorization(style) {
        const secret = await login.secretFor(path);
        if (secret === undefined) return '';
        if (style === 'bearer') return `Bearer ${secret}`;
        return `Basic ${Buffer.from(`${login.username}:${secret}`).toString('base64')}`;
      },
    };
  }
}

/** Reads every password and key, and asks no origin. */
export async function checkCredentials(config: Config): Promise<void> {
  try {
    for (const origin of new Origins(config.origins).listed) {
      for (const block of origin.config.credentials) await readPassword(block, origin);
      for (const block of origin.config.githubApp) await readAppKey(block, origin);
    }
  } catch (error) {
    throw new CacheError('bad-config', messageOf(error));
  }
}
