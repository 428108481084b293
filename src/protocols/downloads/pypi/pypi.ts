import { withTarget } from '../../../config/blocks/downloads.ts';
import { block, duration } from '../../../config/fields.ts';
import { segmentsOf } from '../../http-cache/names.ts';
import { malformedIndex } from '../../http-cache/packages/index-text.ts';
import {
  type IndexFormat,
  type IndexRoute,
  type IndexSource,
  OTHER_ROUTE,
  type Registry,
  type RegistrySettings,
} from '../../http-cache/packages/registry.ts';
import { registryFields, registryStrategy } from '../../http-cache/packages/registry-strategy.ts';
import { distributionOf, normalizeProject } from './distributions.ts';
import { htmlPageFormat } from './html-page.ts';
import { jsonPageFormat } from './json-page.ts';

const JSON_PAGE = 'application/vnd.pypi.simple.v1+json';
const PROJECT = /^[a-z0-9]([\w.-]*[a-z0-9])?$/i;
const PROJECT_PAGE = /^(?:\/\+?simple)?\/([^/]+)\/$/;

/** A registry may answer in either form, whichever it was asked for. */
function formatOf({ mediaType }: IndexSource): Required<IndexFormat> {
  if (mediaType.endsWith('json')) return jsonPageFormat;
  if (mediaType.endsWith('html')) return htmlPageFormat;
  throw malformedIndex('JSON or HTML');
}

const pageFormat: IndexFormat = {
  read: (source) => formatOf(source).read(source),
  rewrite: (source, files, view) => formatOf(source).rewrite(source, files, view),
};

function projectPage(name: string, path: string, accept = ''): IndexRoute {
  const either: IndexRoute = {
    kind: 'index',
    name,
    path,
    accept: `${JSON_PAGE}, application/vnd.pypi.simple.v1+html; q=0.1, text/html; q=0.01`,
    format: pageFormat,
  };
  return accept === '' || /\+json/.test(accept) ? either : { ...either, accept: 'text/html', datedBy: either };
}

/** Where the projects are, below a label that is the index itself or only its host. */
function simplePathOf({ url }: RegistrySettings): string {
  return new URL(url).pathname === '/' ? '/simple' : '';
}

const pypi: Registry = {
  name: 'pypi',
  filesBeside: true,
  clientPath: simplePathOf,
  sidecars: ['.metadata', '.asc', '.provenance'],
  packageNamed: (text) => (PROJECT.test(text) ? normalizeProject(text) : undefined),
  route(path, settings, accept) {
    const simple = simplePathOf(settings);
    if (path === `${simple}/`) return OTHER_ROUTE;
    const [, project = ''] = PROJECT_PAGE.exec(path) ?? [];
    if (PROJECT.test(project)) return projectPage(normalizeProject(project), path, accept);
    const name = distributionOf(segmentsOf(path).at(-1) ?? '')?.project;
    return name ? { kind: 'file', name, index: projectPage(name, `${simple}/${name}/`) } : OTHER_ROUTE;
  },
};

export const pypiStrategy = registryStrategy(
  pypi,
  block({ ...registryFields, minimumAge: duration.default(0) }).transform(withTarget),
);
