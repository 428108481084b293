import { z } from 'zod';
import {
  block,
  type FileContext,
  flag,
  httpUrl,
  listOf,
  many,
  oneLine,
  path,
  positiveInteger,
  text,
} from '../fields.ts';
import { pathPattern } from '../patterns.ts';

/** A secret that is written in the config, or a file that is read at each use, so that it can be rotated. */
export type SecretSource = { readonly value: string } | { readonly file: string };

/** What GitHub expects beside a token. Most other hosts take any name. */
export const TOKEN_USERNAME = 'x-access-token';

const scopeFields = {
  repositories: listOf(pathPattern).min(1, 'must name a repository, or "*" for all of them'),
  lend: flag.default(false),
};

function secretSource(
  key: string,
  value: string | undefined,
  file: string | undefined,
  context: z.RefinementCtx,
): SecretSource {
  if ((value === undefined) === (file === undefined)) {
    context.addIssue({ code: 'custom', message: `needs either ${key} or ${key}-file` });
  }
  return file === undefined ? { value: value ?? '' } : { file };
}

function passwordBlock(file: FileContext) {
  return block({
    username: text
      .trim()
      .regex(/^[^:\p{Cc}]+$/u, 'must have no colon and no control character')
      .default(TOKEN_USERNAME),
    password: text.optional(),
    passwordFile: path(file).optional(),
    ...scopeFields,
  }).transform(({ password, passwordFile, ...rest }, context) => ({
    ...rest,
    password: secretSource('password', password, passwordFile, context),
  }));
}

function githubAppBlock(file: FileContext) {
  return block({
    // The App's number, or its client ID.
    appId: z.preprocess((value) => (typeof value === 'number' ? String(value) : value), oneLine),
    privateKey: text.optional(),
    privateKeyFile: path(file).optional(),
    installationId: positiveInteger.optional(),
    apiUrl: httpUrl.optional(),
    ...scopeFields,
  }).transform(({ privateKey, privateKeyFile, ...rest }, context) => ({
    ...rest,
    privateKey: secretSource('private-key', privateKey, privateKeyFile, context),
  }));
}

export type PasswordConfig = z.output<ReturnType<typeof passwordBlock>>;
export type GithubAppConfig = z.output<ReturnType<typeof githubAppBlock>>;

/** The keys of an `origin` block that hold the operator's own credentials. */
export function credentialFields(file: FileContext) {
  return { credentials: many(passwordBlock(file)), githubApp: many(githubAppBlock(file)) };
}
