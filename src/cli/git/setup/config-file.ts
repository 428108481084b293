/** Changes the user's or the system's git config, and notes each added line there as `cachew.added`, for `--undo`. */
import { CacheError } from '../../../base/errors.ts';
import { type ConfigEntry, parseConfigList } from '../transport/config.ts';
import { NOTE_NAME } from '../transport/rewrites.ts';
import { gitOutput, runGit } from '../transport/run.ts';
import type { Rule } from './rules.ts';

export type Scope = 'global' | 'system';

const NOTE_KEY = `cachew.${NOTE_NAME}`;
/** Its value starts with the version of its format. */
const NOTE = /^1 (\S+) ?(.*)$/s;
const NOTHING_TO_UNSET = 5;

const noteOf = ([key, value]: Rule): string => `1 ${key} ${value}`.trimEnd();
const keyOf = ({ section, subsection, name }: ConfigEntry): string =>
  [section, subsection, name].filter(Boolean).join('.');

async function entriesOf(scope: Scope): Promise<Rule[]> {
  const { code, stdout, stderr } = await runGit(['config', `--${scope}`, '--list', '-z'], { env: { LC_ALL: 'C' } });
  if (code !== 0 && !stderr.includes('No such file')) throw new CacheError('git-failed', stderr.trim());
  return parseConfigList(stdout).map((entry) => [keyOf(entry), entry.value]);
}

async function unset(scope: Scope, [key, value]: Rule): Promise<void> {
  const exactly = `^${value.replace(/[\\^$.*+?()[{|]/g, '\\$&')}$`;
  const { code, stderr } = await runGit(['config', `--${scope}`, '--unset-all', key, exactly]);
  if (code !== 0 && code !== NOTHING_TO_UNSET)
    throw new CacheError('git-failed', `git config failed: ${stderr.trim()}`);
}

async function notedRules(scope: Scope): Promise<Rule[]> {
  return (await entriesOf(scope))
    .filter(([key]) => key === NOTE_KEY)
    .map(([, note]) => {
      const [, key, value = ''] = NOTE.exec(note) ?? [];
      if (key) return [key, value];
      throw new CacheError('unknown-note', `${NOTE_KEY} in the ${scope} git config was written by a newer cachew`);
    });
}

/** Gives whether there was anything to remove. The rewrites go first, so that none is ever left without its login. */
export async function removeRules(scope: Scope): Promise<boolean> {
  const noted = await notedRules(scope);
  for (const rule of noted.toReversed()) await unset(scope, rule);
  if (noted.length > 0) await gitOutput(['config', `--${scope}`, '--unset-all', NOTE_KEY]);
  return noted.length > 0;
}

/** Makes these the only added rules. One that the user already has stays theirs. */
export async function replaceRules(scope: Scope, rules: readonly Rule[]): Promise<void> {
  const same = (left: Rule, right: Rule): boolean => noteOf(left) === noteOf(right);
  const [before, noted] = await Promise.all([entriesOf(scope), notedRules(scope)]);
  // Jobs may be fetching while a boot script runs this again, so nothing is touched unless it must be.
  const inPlace = rules.every((rule) => before.some((entry) => same(entry, rule)));
  if (inPlace && noted.every((old) => rules.some((rule) => same(old, rule)))) return;
  await removeRules(scope);
  const own = await entriesOf(scope);
  for (const rule of rules.filter((wanted) => !own.some((entry) => same(entry, wanted)))) {
    await gitOutput(['config', `--${scope}`, '--add', NOTE_KEY, noteOf(rule)]);
    await gitOutput(['config', `--${scope}`, '--add', ...rule]);
  }
}
