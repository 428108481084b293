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
  cli: [...CORE, 'git', 'store', 'policy', 'tools', 'listener', 'envoy', 'operations', 'service'],
};

/** The one import against the layers: each strategy declares its own block, so the loader needs their list. */
const STRATEGY_LIST_IMPORT = 'config/load.ts ../protocols/downloads/downloads.ts';

/** Libraries that only one folder may know. */
const CONFINED = {
  protobufjs: 'extproc',
  ioredis: 'store',
  '@aws-sdk/': 'store',
  '@open-policy-agent/': 'policy',
};

const root = packagedFile('src');
const files = readdirSync(root, { recursive: true }).filter((file) => file.endsWith('.ts'));
const imports = files.flatMap((file) =>
  [...readFileSync(join(root, file), 'utf8').matchAll(/(?:from |import\()'([^']+)'/g)].map(([, name]) => ({
    file,
    layer: file.split('/')[0],
    name,
    target: name.startsWith('.') ? join(dirname(file), name) : undefined,
  })),
);

it('imports follow the layers', () => {
  assert.ok(imports.length > 100);
  const wrong = imports.filter(({ file, layer, name }) => {
    const target = name.startsWith('.') && join(dirname(file), name).split('/')[0];
    if (`${file} ${name}` === STRATEGY_LIST_IMPORT) return false;
    return target && target !== layer && !LAYERS[layer]?.includes(target);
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

it("the git commands load none of the service's code, which keeps their start quick", () => {
  const wrong = imports.filter(
    ({ file, target }) => file.startsWith('cli/git/') && target && !/^(cli|git|base|tools)\//.test(target),
  );
  assert.deepEqual(wrong, []);
});

it('only the commands load the config, so that no layer reaches the protocols through it', () => {
  const wrong = imports.filter(({ layer, target }) => target === 'config/load.ts' && !/^(cli|service)$/.test(layer));
  assert.deepEqual(wrong, []);
});

it('the HTTP cache knows none of the strategies that use it', () => {
  const wrong = imports.filter(
    ({ file, target }) => file.startsWith('protocols/http-cache/') && target?.startsWith('protocols/downloads/'),
  );
  assert.deepEqual(wrong, []);
});

it('no import leads back to its own file, not even one of a type', () => {
  const cycles = [];
  const finished = new Set();
  const walk = (file, path) => {
    if (path.includes(file)) cycles.push([...path.slice(path.indexOf(file)), file].join(' > '));
    if (path.includes(file) || finished.has(file)) return;
    for (const each of imports) if (each.file === file && each.target) walk(each.target, [...path, file]);
    finished.add(file);
  };
  for (const file of files) walk(file, []);
  assert.deepEqual(cycles, []);
});

it('no two exports have one name', () => {
  const exported = /^export (?:async )?(?:function\*?|const|class|interface|type) (\w+)/gm;
  const names = files.flatMap((file) =>
    [...readFileSync(join(root, file), 'utf8').matchAll(exported)].map(([, name]) => name),
  );
  assert.deepEqual(
    names.filter((name, index) => names.indexOf(name) < index),
    [],
  );
});
