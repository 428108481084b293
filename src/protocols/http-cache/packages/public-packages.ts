/**
 * Jobs often send a login for public packages too. While the registry is out, such a caller gets what anyone would, but
 * only of a package that a login has been seen to get alike: under one name, strangers may be shown another's package.
 */
import { NO_BYTES } from '../../../base/http.ts';
import type { EntryAddress } from '../../../engine/plan.ts';
import { addressOf } from '../stored.ts';
import { asStranger, type RegistryCaller, registryDownload } from './caller.ts';

function markOf(caller: RegistryCaller, name: string | undefined): EntryAddress {
  return { ...addressOf(registryDownload(asStranger(caller), name, 'alike'), ''), lifetime: 'digest' };
}

export async function isAlikeForAll(caller: RegistryCaller, name: string | undefined): Promise<boolean> {
  return name !== undefined && (await caller.context.cache.peek(markOf(caller, name))) !== undefined;
}

export async function noteAlikeForAll(caller: RegistryCaller, name: string | undefined): Promise<void> {
  if (name === undefined || (await isAlikeForAll(caller, name))) return;
  // Without room for it, the package is only not served in an outage.
  await caller.context.cache.put(markOf(caller, name), { status: 200, headers: {} }, NO_BYTES).catch(() => {});
}
