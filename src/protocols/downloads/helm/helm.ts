/** A chart repository. Charts in a registry are `strategy oci`'s. */
import { segmentsOf } from '../../http-cache/names.ts';
import { type IndexRoute, OTHER_ROUTE, type Registry } from '../../http-cache/packages/registry.ts';
import { registryStrategy } from '../../http-cache/packages/registry-strategy.ts';
import { chartIndexFormat } from './chart-index.ts';

const CHART = /^\w[\w.-]*$/;
const ARCHIVE = /^(.+?)(?:-v?\d+\.\d[^/]*)?\.tgz(\.prov)?$/;

function chartIndex(path: string): IndexRoute {
  return { kind: 'index', name: undefined, path, format: chartIndexFormat };
}

const helm: Registry = {
  name: 'helm',
  sidecars: ['.prov'],
  packageNamed: (text) => (CHART.test(text) ? text : undefined),
  route(path) {
    if (path.endsWith('/index.yaml')) return chartIndex(path);
    const [, name, provenance] = ARCHIVE.exec(segmentsOf(path).at(-1)?.slice(0, 255) ?? '') ?? [];
    if (!name) return OTHER_ROUTE;
    return provenance ? { kind: 'other', name } : { kind: 'file', name, index: chartIndex('/index.yaml') };
  },
};

export const helmStrategy = registryStrategy(helm);
