import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { block, type FileContext, listOf, one, oneLine, parsed, path, text } from '../fields.ts';

/** A file of its own, or `text` that starts on `firstLine` of the config file. */
export interface TextSource {
  readonly file: string;
  readonly firstLine: number;
  readonly text?: string;
}

export type OpaConfig = { readonly data: TextSource | undefined } & (
  | { readonly kind: 'rego'; readonly policy: TextSource; readonly test: TextSource | undefined }
  | { readonly kind: 'bundle'; readonly bundle: string }
);

const network = parsed((written) => {
  const value = isIP(written) ? `${written}/${isIP(written) === 4 ? 32 : 128}` : written;
  // ipaddr.js alone would read "10/8" as 0.0.0.10/8.
  const valid = ipaddr.IPv6.isValidCIDR(value) || ipaddr.IPv4.isValidCIDRFourPartDecimal(value);
  return valid ? ipaddr.parseCIDR(value) : undefined;
}, 'a CIDR such as "10.0.0.0/8"');

const EXCLUSIVE_KEYS = [
  ['policy', 'policyFile', 'policy or policy-file'],
  ['policy', 'bundle', 'policy or bundle'],
  ['policyFile', 'bundle', 'policy-file or bundle'],
  ['data', 'dataFile', 'data or data-file'],
  ['test', 'testFile', 'test or test-file'],
] as const;

function opaBlock(file: FileContext) {
  function source(key: string, inline: string | undefined, ownFile: string | undefined): TextSource | undefined {
    if (inline === undefined) return ownFile === undefined ? undefined : { file: ownFile, firstLine: 1 };
    // A heredoc, which always ends with a line break, starts on the line after its key.
    return { file: file.name, firstLine: file.lineOf(`opa.0.${key}`) + (inline.endsWith('\n') ? 1 : 0), text: inline };
  }

  return block({
    policy: text.optional(),
    policyFile: path(file).optional(),
    bundle: path(file).optional(),
    data: text.optional(),
    dataFile: path(file).optional(),
    test: text.optional(),
    testFile: path(file).optional(),
  }).transform((keys, context): OpaConfig => {
    const refuse = (message: string): void => context.addIssue({ code: 'custom', message });
    for (const [first, second, names] of EXCLUSIVE_KEYS) {
      if (keys[first] && keys[second]) refuse(`takes ${names}, not both`);
    }
    const policy = source('policy', keys.policy, keys.policyFile);
    const data = source('data', keys.data, keys.dataFile);
    // No Rego module is one word long, so this can only be the name of a file.
    const namedTest = /^\S+\.rego$/.test(keys.test ?? '') ? path(file).safeParse(keys.test).data : undefined;
    const test = source('test', namedTest ? undefined : keys.test, namedTest ?? keys.testFile);
    if (policy) return { kind: 'rego', policy, data, test };
    if (!keys.bundle) refuse('needs policy, policy-file or bundle; for the default policy, leave the block out');
    else if (test) refuse('cannot run tests on a bundle; run them with opa test where the bundle is built');
    return { kind: 'bundle', bundle: keys.bundle ?? '', data };
  });
}

/** The top-level keys that decide who a caller is and what they may do. */
export function authorizationFields(file: FileContext) {
  return {
    trustedProxies: listOf(network).default([]),
    adminToken: oneLine.optional(),
    opa: one(opaBlock(file)),
  };
}
