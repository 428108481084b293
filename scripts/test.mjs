// Runs the named test files, or all of them. Files under test/full/ are slow, and run only with --full.
import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const args = process.argv.slice(2);
const full = args.includes('--full');
const runnerFlags = args.filter((arg) => arg.startsWith('--test-'));
const named = args.filter((arg) => !arg.startsWith('--'));
const found = readdirSync(`${root}/test`, { recursive: true })
  .filter((file) => file.endsWith('.test.ts') && (full || !file.startsWith('full/')))
  .map((file) => `test/${file}`)
  .sort();

// Tests take their tools from package registries, which a locked-down CI machine can reach, never from release hosts.
const env = { CACHEW_SKIP_RELEASE_HOSTS: '1', AWS_EC2_METADATA_DISABLED: 'true', ...process.env };

function run(...nodeArgs) {
  const { status } = spawnSync(process.execPath, ['--import', 'tsx', ...nodeArgs], {
    cwd: root,
    env,
    stdio: 'inherit',
  });
  if (status !== 0) process.exit(status ?? 1);
}

run('test/support/prepare.ts');
run(
  '--test',
  '--test-reporter=spec',
  '--test-concurrency=3',
  '--test-timeout=1200000',
  ...runnerFlags,
  ...(named.length ? named : found),
);
