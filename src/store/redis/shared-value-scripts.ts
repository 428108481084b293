/** The Lua behind `SharedValues`. The key is the value's. A change takes a channel, a notice, and then any value and its time to live. */

export const READ: string = `return { redis.call('GET', KEYS[1]), redis.call('PTTL', KEYS[1]) }`;
/** Stands in a notice for the value that the change replaces, which only the script knows. */
export const REPLACED: string = '@replaced';

function changeScript(commands: string): string {
  return `
local replaced = redis.call('GET', KEYS[1]) or ''
${commands}
redis.call('PUBLISH', ARGV[1], (string.gsub(ARGV[2], '${REPLACED}', function() return replaced end)))
return replaced`;
}

const SET = `redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[4])`;
/** A full Redis lets a script write once it has begun with a deletion. */
const DEL = `redis.call('DEL', KEYS[1])`;
export const WRITE: string = changeScript(SET);
export const WRITE_EVEN_IF_FULL: string = changeScript(`${DEL} ${SET}`);
export const DELETE: string = changeScript(DEL);
export const DELETE_VALUE: string = changeScript(`if replaced ~= ARGV[3] then return '' end ${DEL}`);
