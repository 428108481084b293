import { withTarget } from '../../../config/blocks/downloads.ts';
import { block, duration, flag } from '../../../config/fields.ts';
import { segmentsOf } from '../../http-cache/names.ts';
import {
  type IndexRoute,
  OTHER_ROUTE,
  type Registry,
  type RegistrySettings,
} from '../../http-cache/packages/registry.ts';
import { registryFields, registryStrategy } from '../../http-cache/packages/registry-strategy.ts';
import { packumentFormat, versionFormat } from './packument.ts';

const NAME = /^(@[\w.~!'()*-]+\/|(?![._]|-$))[\w.~!'()*-]+$/;
const ABBREVIATED = 'application/vnd.npm.install-v1+json';
const FULL_FORM = 'application/json';
const SHORT_FORM = `${ABBREVIATED}; q=1.0, ${FULL_FORM}; q=0.8, */*`;
const AUDIT = /^\/-\/npm\/v1\/security\/(audits(\/quick)?|advisories\/bulk)$/;
/** Registries differ in whether the scope is repeated in a tarball's name. */
const TARBALL = /^-\/(@[^/]+\/)?[^/]+\.tgz$/;

/** The abbreviated form, which is much smaller, has no dates. */
function packumentOf(name: string, { minimumAge }: RegistrySettings, accept = ''): IndexRoute {
  const abbreviated = !minimumAge && (accept === '' || accept.includes(ABBREVIATED));
  return {
    kind: 'index',
    name,
    path: `/${name.replace('/', '%2f')}`,
    accept: abbreviated ? SHORT_FORM : FULL_FORM,
    standIn: minimumAge ? undefined : abbreviated ? FULL_FORM : SHORT_FORM,
    format: packumentFormat,
  };
}

const npm: Registry = {
  name: 'npm',
  packageNamed: (text) => (NAME.test(text) ? text : undefined),
  route(path, settings, accept) {
    if (AUDIT.test(path)) return { ...OTHER_ROUTE, readsByPost: true };
    const segments = segmentsOf(path).join('/').split('/');
    const aboutTags = segments[0] === '-' && segments[1] === 'package';
    if (aboutTags) segments.splice(0, 2);
    const name = segments.splice(0, segments[0]?.startsWith('@') ? 2 : 1).join('/');
    const rest = segments.join('/');
    if (!NAME.test(name)) return OTHER_ROUTE;
    if (aboutTags) return { kind: 'other', name };
    if (rest === '') return packumentOf(name, settings, accept);
    const packument = packumentOf(name, settings);
    if (TARBALL.test(rest)) return { kind: 'file', name, index: packument };
    if (!/^\w[\w.+-]*$/.test(rest)) return { kind: 'other', name };
    return {
      kind: 'index',
      name,
      path,
      accept: FULL_FORM,
      format: versionFormat,
      partOf: packument,
      datedBy: packument,
    };
  },
};

export const npmStrategy = registryStrategy(
  npm,
  block({ ...registryFields, minimumAge: duration.default(0), rewriteLinks: flag.default(true) }).transform(withTarget),
);
