/** Stands in for the kubelet: one pod's volumes as folders, and its containers' own commands as processes. */
import assert from 'node:assert/strict';
import { mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { CLI } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { only, rewrite } from './site.ts';

export function secretObject(name, texts) {
  const data = Object.entries(texts).map(([key, text]) => [key, Buffer.from(text).toString('base64')]);
  return { kind: 'Secret', metadata: { name }, data: Object.fromEntries(data) };
}

export function secretTexts(objects, name) {
  const { data } = only(objects, 'Secret', name);
  return Object.fromEntries(Object.entries(data).map(([key, text]) => [key, Buffer.from(text, 'base64').toString()]));
}

/** Each file is a link through `..data`, which one rename swaps. */
function project(folder, texts) {
  const version = mkdtempSync(join(folder, '..version-'));
  for (const [name, text] of Object.entries(texts)) writeFileSync(join(version, name), text);
  symlinkSync(basename(version), join(folder, '..next'));
  renameSync(join(folder, '..next'), join(folder, '..data'));
  const held = readdirSync(folder).filter((name) => !name.startsWith('..'));
  for (const name of held.filter((each) => !(each in texts))) rmSync(join(folder, name));
  for (const name of Object.keys(texts).filter((each) => !held.includes(each)))
    symlinkSync(join('..data', name), join(folder, name));
}

/** `addresses` replaces text in the commands and the ConfigMaps. `programs` are the image's, beside cachew. */
export function createPod({ spec }, objects, addresses = {}, programs = {}) {
  const root = scratch('pod');
  const folders = ['/etc/cachew', '/var/lib/cachew'].map((prefix) => [prefix, join(root, prefix)]);
  const local = (text) => rewrite(text, { ...addresses, ...Object.fromEntries(folders) });
  const bin = scratch('bin');
  for (const [name, file] of Object.entries({ cachew: CLI, ...programs })) symlinkSync(file, join(bin, name));

  function update(current) {
    const mounts = [...(spec.initContainers ?? []), ...spec.containers].flatMap(({ volumeMounts }) => volumeMounts);
    for (const { name, mountPath } of new Map(mounts.map((mount) => [mount.mountPath, mount])).values()) {
      const { configMap, secret } = spec.volumes.find((volume) => volume.name === name) ?? {};
      const folder = join(root, mountPath);
      mkdirSync(folder, { recursive: true });
      if (secret) project(folder, secretTexts(current, secret.secretName));
      if (!configMap) continue;
      const files = Object.entries(only(current, 'ConfigMap', configMap.name).data);
      project(folder, Object.fromEntries(files.map(([file, text]) => [file, local(text)])));
    }
  }
  update(objects);

  function envOf({ env = [] }) {
    const fromSecret = ({ name, key }) => secretTexts(objects, name)[key] ?? assert.fail(`${name} has no ${key}`);
    return Object.fromEntries(
      env.map(({ name, value, valueFrom }) => [name, valueFrom ? fromSecret(valueFrom.secretKeyRef) : local(value)]),
    );
  }

  return {
    local,
    envOf,
    update,
    /** `runner` is `launch`, `run` or `mustRun`. The image's entry point is cachew, and it names the config. */
    invoke(runner, container, args = container.args ?? []) {
      const [command, ...rest] = [...(container.command ?? ['cachew']), ...args].map(local);
      const image = { PATH: `${bin}:${process.env.PATH}`, CACHEW_CONFIG: local('/etc/cachew/cachew.hcl') };
      return runner(command, rest, { env: { ...image, ...envOf(container) }, cwd: root });
    },
  };
}
