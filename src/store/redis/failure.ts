import { CacheError, messageOf } from '../../base/errors.ts';

/** What to do about the refusals that a hosted Redis gives a config that is nearly right. */
const REMEDIES: readonly (readonly [RegExp, string])[] = [
  [
    /NOPERM|ACL failure|user executing the script/,
    'its user needs the keys and the channels that start with its prefix, which by default takes: ~cachew:* &cachew:* +@all -@admin',
  ],
  [/^(MOVED|CROSSSLOT|Error running script.*non local key)/, 'it is a cluster, so set cluster = true'],
  [/cluster support disabled/, 'leave out cluster = true'],
  [/NOAUTH|WRONGPASS/, 'check username and password, and for a Sentinel sentinel-username and sentinel-password'],
  [/wrong version number|packet length too long/, 'it does not speak TLS, so write redis:// for rediss://'],
  [/self.signed certificate|unable to (verify|get local issuer)/, 'name its CA in ca-file'],
];

/** Only the message is kept: ioredis hangs a failed command's arguments on its errors, and those of AUTH are secret. */
export function redisFailure(thrown: unknown): CacheError {
  if (thrown instanceof CacheError) return thrown;
  const message = messageOf(thrown).replace(/, with args beginning with.*| script: [0-9a-f]{40}.*/s, '');
  const [, remedy] = REMEDIES.find(([refusal]) => refusal.test(message)) ?? [];
  return new CacheError('redis-failed', `Redis: ${message || 'no connection'}${remedy ? `; ${remedy}` : ''}`, {
    status: 503,
  });
}
