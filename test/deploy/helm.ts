/** Real helm, with a home of its own and no cluster but one that the caller names. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packagedFile } from '../../src/base/package.ts';
import { run } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { condaTool } from '../support/tools.ts';
import { parseManifests } from './site.ts';

export const CHART = packagedFile('envoy/helm/cachew');
export const HELM_VERSIONS = { current: '4.2.0', oldest: '3.19.0' };
const IMAGE = { image: { repository: 'registry.example.com/cachew-envoy' } };

/** Each of `values` is a values file, as an object or as text. */
export async function helm(args, values = [], { version = HELM_VERSIONS.current, kubeconfig = undefined } = {}) {
  const home = scratch('helm');
  const files = values.flatMap((each, index) => {
    const file = join(home, `${index}.yaml`);
    writeFileSync(file, typeof each === 'string' ? each : JSON.stringify(each));
    return ['--values', file];
  });
  const folders = ['CACHE', 'CONFIG', 'DATA'].map((name) => [`HELM_${name}_HOME`, home]);
  const env = { ...Object.fromEntries(folders), HOME: home, KUBECONFIG: kubeconfig ?? join(home, 'none') };
  return run(await condaTool('helm', `kubernetes-helm=${version}`), [...args, ...files], { env });
}

export const withImage = (values) => [IMAGE, ...values];

/** Throws what helm says if it refuses. */
export async function helmTemplate(values, options = {}) {
  const { chart = CHART, release = 'cachew', namespace = 'cachew', flags = [] } = options;
  const args = ['template', release, chart, '--namespace', namespace, '--kube-version', '1.34.3', ...flags];
  const { code, stdout, stderr } = await helm(args, withImage(values), options);
  if (code !== 0 || stderr !== '') throw new Error(stderr);
  return stdout;
}

/** The objects of a release, and its hooks. */
export const renderChart = async (values, options = {}) => parseManifests(await helmTemplate([values], options));
