/**
 * Which share each entry in Redis belongs to, version 1. The braces keep these keys on one node of a cluster:
 *
 *   {shares}:sizes          a hash: each entry's name to "<bytes> <share>"; "shares" to each share's totals, as JSON
 *   {shares}:expiries       a sorted set of the names, by expiry
 *   {shares}:used:<share>   a sorted set of one share's names, by last use
 *
 * They have no expiry, so `volatile-lru` leaves them. If another policy evicts one, the counts disagree, and they start
 * again from nothing. An entry that they lack is added when it is next read, and is left to Redis until then.
 */
const PRUNED_AT_ONCE = 100;

const START = `
local sizes, expiries, used, now = KEYS[1], KEYS[2], KEYS[3], ARGV[1]
local totals = cjson.decode(redis.call('HGET', sizes, 'shares') or '{}')
local count, whole = 0, true
for share, total in pairs(totals) do
  count = count + total[1]
  whole = whole and redis.call('ZCARD', used .. share) == total[1]
end
if not whole or redis.call('ZCARD', expiries) ~= count then
  for share in pairs(totals) do redis.call('UNLINK', used .. share) end
  redis.call('UNLINK', sizes, expiries)
  totals = {}
end
local function fact(name)
  local bytes, share = string.match(redis.call('HGET', sizes, name) or '', '^(%d+) (.+)$')
  return tonumber(bytes), share
end
local function remove(name)
  local bytes, share = fact(name)
  if not share then return 0 end
  redis.call('HDEL', sizes, name)
  redis.call('ZREM', expiries, name)
  redis.call('ZREM', used .. share, name)
  local total = totals[share]
  totals[share] = total[1] > 1 and { total[1] - 1, total[2] - bytes } or nil
  return 1
end
local changed = 0
for _, name in ipairs(redis.call('ZRANGEBYSCORE', expiries, '-inf', now, 'LIMIT', 0, ${PRUNED_AT_ONCE})) do
  changed = changed + remove(name)
end
local removed = 0`;

/** Gives the number of names removed, and for each share: its entries and bytes, and the name, bytes and use of its oldest. */
const END = `
local rows = {}
for share, total in pairs(totals) do
  local oldest = redis.call('ZRANGE', used .. share, 0, 0, 'WITHSCORES')
  rows[#rows + 1] = { share, total[1], total[2], oldest[1], (fact(oldest[1])), oldest[2] }
end
if #rows == 0 then redis.call('DEL', sizes)
elseif changed + removed > 0 then redis.call('HSET', sizes, 'shares', cjson.encode(totals)) end
return { removed, rows }`;

/** After the time: the name, its share, its bytes, its last use and its expiry. */
export const NOTE_ENTRY = `${START}
local name, share, bytes = ARGV[2], ARGV[3], ARGV[4]
remove(name)
if not totals[share] then redis.call('UNLINK', used .. share) end
local total = totals[share] or { 0, 0 }
totals[share] = { total[1] + 1, total[2] + bytes }
redis.call('HSET', sizes, name, bytes .. ' ' .. share)
redis.call('ZADD', used .. share, ARGV[5], name)
redis.call('ZADD', expiries, ARGV[6], name)
changed = 1
${END}`;

/** After the time: any number of names. */
export const FORGET_ENTRIES = `${START}
for index = 2, #ARGV do removed = removed + remove(ARGV[index]) end
${END}`;
