import { z } from 'zod';
import { block, type FileContext, path } from '../fields.ts';
import { downloadFields } from './downloads.ts';

export function proxyBlock(file: FileContext) {
  // Empty counts as absent, so that `${NAME:-}` can give the CA only to the processes that issue certificates.
  const optionalPath = z.preprocess((value) => (value === '' ? undefined : value), path(file).optional());
  return block({ ...downloadFields, caCertFile: optionalPath, caKeyFile: optionalPath }).refine(
    ({ caCertFile, caKeyFile }) => !caCertFile === !caKeyFile,
    'needs both ca-cert-file and ca-key-file, or neither',
  );
}

export type ProxyConfig = z.output<ReturnType<typeof proxyBlock>>;
