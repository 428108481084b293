import type { z } from 'zod';
import { downloadFields } from '../../../config/blocks/downloads.ts';
import { block, httpUrl, listOf, text } from '../../../config/fields.ts';
import type { Environment } from '../../../config/hcl.ts';

/** A pattern that matched nothing by mistake would send a private path to the public proxy. */
const modulePattern = text.refine((pattern) => {
  const ranges = [...pattern.matchAll(/\[[^\]]*\]/g)].flatMap(([members]) => [...members.matchAll(/(\w)-(\w)/g)]);
  const ascending = ranges.every(([, first = '', last = '']) => first <= last);
  return ascending && /^([\w.~+*?/, -]|\[\^?(\w(-\w)?)+\])+$/.test(pattern);
}, 'must be patterns as in GOPRIVATE, such as "*.corp.example.com" or "github.com/acme"');

export function gomodBlock({ GOPROXY }: Environment) {
  // A later entry may be public where the first is not.
  const servicesOwn = httpUrl.safeParse(GOPROXY?.split(/[,|]/, 1)[0]?.trim()).data;
  return block({
    ...downloadFields,
    proxy: httpUrl.optional(),
    privatePaths: listOf(modulePattern).default([]),
    privateProxy: httpUrl.optional(),
  })
    .refine(
      ({ privateProxy, privatePaths }) => !privateProxy || privatePaths.length > 0,
      'needs private-paths with private-proxy',
    )
    .transform((gomod) => ({ ...gomod, proxy: gomod.proxy ?? servicesOwn }));
}

export type GomodConfig = z.output<ReturnType<typeof gomodBlock>>;
