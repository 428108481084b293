import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { it } from 'node:test';
import { packagedFile } from '../src/base/package.ts';

const COMMON = ['base', 'config', 'telemetry'];
const CORE = [...COMMON, 'engine', 'origin', 'protocols'];

/** What each folder of src/ may import. `docs/architecture.md` says why. */
const LAYERS = {
  base: [],
  git: ['base'],
  config: ['base'],
  telemetry: ['base'],
  tools: ['base'],
  store: COMMON,
  origin: COMMON,
  policy: [...COMMON, 'tools'],
  engine: [...COMMON, 'store', 'origin'],
  protocols: [...CORE, 'git'],
  listener: [...CORE, 'policy'],
  extproc: [...CORE, 'listener'],
  stream: [...CORE, 'listener'],
  envoy: [...COMMON, 'origin', 'listener'],
  operations: [...CORE, 'store', 'listener'],
  service: [...CORE, 'store', 'listener', 'policy', 'extproc', 'stream', 'operations'],
};

/** Libraries that only one folder may know. */
const CONFINED = {
  '@grpc/': 'extproc',
  protobufjs: 'extproc',
  ioredis: 'store',
  '@aws-sdk/': 'store',
  '@open-policy-agent/': 'policy',
};

const root = packagedFile('src');
const imports = readdirSync(root, { recursive: true })
  .filter((file) => file.endsWith('.ts'))
  .flatMap((file) =>
    [...readFileSync(join(root, file), 'utf8').matchAll(/(?:from |import\()'([^']+)'/g)].map(([, name]) => ({
      file,
      layer: file.split('/')[0],
      name,
    })),
  );

it('imports follow the layers', () => {
  assert.ok(imports.length > 100);
  const wrong = imports.filter(({ file, layer, name }) => {
    const target = name.startsWith('.') && join(dirname(file), name).split('/')[0];
    return target && layer !== 'cli' && target !== layer && !LAYERS[layer]?.includes(target);
  });
  assert.deepEqual(
    wrong.map(({ file, name }) => `${file} imports ${name}`),
    [],
  );
});

it('Envoy, Redis, S3 and OPA are each known to one folder', () => {
  const wrong = imports.filter(({ layer, name }) =>
    Object.entries(CONFINED).some(([prefix, home]) => name.startsWith(prefix) && layer !== home),
  );
  assert.deepEqual(wrong, []);
});
