import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { pipeline } from 'node:stream/promises';
import { git } from '../../test/support/git.ts';

const FILES = 1500;
const COMMITS = 6000;
const FILES_PER_COMMIT = 6;
const LINES = 240;
const LINES_PER_EDIT = 110;

const pick = (length) => Math.floor(Math.random() * length);
const words = Array.from({ length: 4000 }, () => randomBytes(2 + pick(4)).toString('hex'));
const someOf = (items, length) => Array.from({ length }, () => items[pick(items.length)]);

/**
 * A history of edits to text files, with `scale` times the files and the commits. Each file's versions come together,
 * the newest first, so that `fast-import` stores the older ones as deltas, as a real pack does.
 */
function* madeUpHistory(scale) {
  const phrases = Array.from({ length: 50_000 }, () => someOf(words, 7).join(' '));
  const lines = (length) => someOf(phrases, length);
  const changes = Array.from({ length: COMMITS * scale }, () => []);
  const commitsOf = Array.from({ length: FILES * scale }, () => new Set([0]));
  for (const commit of changes.keys()) {
    for (let count = 0; count < FILES_PER_COMMIT; count++)
      commitsOf[(commit % scale) * FILES + pick(FILES)].add(commit);
  }
  let mark = 0;
  for (const [file, commits] of commitsOf.entries()) {
    const content = lines(LINES);
    const path = `part-${Math.floor(file / FILES)}/folder-${file % 40}/file-${file}.txt`;
    for (const commit of [...commits].reverse()) {
      const text = content.join('\n');
      yield `blob\nmark :${++mark}\ndata ${text.length}\n${text}\n`;
      changes[commit].push(`M 100644 :${mark} ${path}\n`);
      content.splice(pick(LINES - LINES_PER_EDIT), LINES_PER_EDIT, ...lines(LINES_PER_EDIT));
    }
  }
  for (const [commit, changed] of changes.entries()) {
    const committer = `bench <bench@example.test> ${1_400_000_000 + 3600 * commit} +0000`;
    yield `commit refs/heads/main\ncommitter ${committer}\ndata 4\nedit\n${changed.join('')}`;
  }
}

/** Packs it as a host would keep it, and says how large it is. */
async function packed(path, kind, flags = []) {
  await git(['repack', '-q', '-a', '-d', '--write-bitmap-index', ...flags], { cwd: path });
  const counts = await git(['count-objects', '-v'], { cwd: path });
  const [objects, kib] = ['in-pack', 'size-pack'].map((name) => Number(new RegExp(`${name}: (\\d+)`).exec(counts)[1]));
  console.log(`${kind} repository: ${objects} objects, ${Math.round(kib / 1024)} MB`);
  return { path, head: await git(['rev-parse', 'HEAD'], { cwd: path }), mb: kib / 1024 };
}

/** Makes a bare repository at `path`, of about 140 MB for each step of `scale`. */
export async function madeUpRepository(path, scale = 1) {
  await git(['init', '-q', '--bare', path]);
  const importer = spawn('git', ['-c', 'pack.compression=1', 'fast-import', '--quiet'], {
    cwd: path,
    stdio: ['pipe', 'inherit', 'inherit'],
  });
  await Promise.all([pipeline(madeUpHistory(scale), importer.stdin), once(importer, 'close')]);
  return packed(path, 'made-up', ['--window=0']);
}

/** Makes a bare repository at `path`: a copy of `--repository`, or else a made-up one. */
export async function benchRepository(path) {
  const source = process.env.BENCH_REPOSITORY;
  if (!source) return madeUpRepository(path);
  await git(['clone', '-q', '--bare', source, path]);
  return packed(path, 'given');
}
