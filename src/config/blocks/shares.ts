import { z } from 'zod';
import { type FileContext, suggestName } from '../fields.ts';

/** The protocols that store bodies and are no declared strategy. */
const BUILT_IN = ['git', 'lfs', 'oci', 'objects', 'proxy'];
const NAMESPACE_SHARE = /^objects\/[a-zA-Z0-9][\w-]{0,127}$/;
/** Each is a row on the status page, and a label of metrics. */
const MAX_SHARES = 100;

export function shareProtocols({ strategies }: Pick<FileContext, 'strategies'>): string[] {
  return [...BUILT_IN, ...strategies.map(({ name }) => name)];
}

function percentOf(value: unknown): number | undefined {
  return typeof value !== 'object' && /^\d{1,3} ?%?$/.test(String(value).trim())
    ? Number.parseInt(String(value), 10)
    : undefined;
}

/** `shares = { git = 40, "objects/gradle" = 20 }`, in percent of the tier. */
export function sharesField(file: FileContext) {
  const protocols = shareProtocols(file);
  return z
    .record(z.string(), z.unknown(), { error: 'must be a map, such as shares = { git = 40, "objects/gradle" = 20 }' })
    .transform((written, context): Record<string, number> => {
      const refuse = (message: string): void => context.addIssue({ code: 'custom', message });
      const shares = Object.entries(written).map(([name, value]) => {
        const percent = percentOf(value);
        if (!protocols.includes(name) && !NAMESPACE_SHARE.test(name)) {
          const hint = suggestName(name, protocols);
          refuse(`has ${JSON.stringify(name)}, which is no protocol and no "objects/NAMESPACE"; ${hint}`);
        } else if (percent === undefined) refuse(`must give ${name} a whole percentage, such as 40`);
        return [name, percent ?? 0] as const;
      });
      const total = shares.reduce((sum, [, percent]) => sum + percent, 0);
      if (total > 100) refuse(`are percentages, and add up to ${total}, which is over 100`);
      if (shares.length > MAX_SHARES) refuse(`may have ${MAX_SHARES} names at most`);
      return Object.fromEntries(shares);
    })
    .default({});
}
