/** The programs and schemas of Envoy Gateway, Istio and Kubernetes, from the Go module proxy and conda-forge. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { requireOnPath } from '../../src/tools/programs.ts';
import { mustRun } from '../support/process.ts';
import { installOnce } from '../support/tools.ts';

export const ENVOY_GATEWAY = 'github.com/envoyproxy/gateway@v1.9.0';
export const ISTIO_API = 'istio.io/api@v1.31.0';
export const PROMETHEUS_OPERATOR = 'github.com/prometheus-operator/prometheus-operator@v0.92.1';

/** Envoy Gateway pins a commit of this module that not every module proxy holds; this one is a few days older. */
const CONTRIB = 'github.com/envoyproxy/go-control-plane/contrib';
const CONTRIB_VERSION = 'v1.36.1-0.20260713214202-ca8ce173c36f';
const BUILD_TIMEOUT_MS = 60 * 60_000;

async function go(args, cwd) {
  // With no `direct` in GOPROXY, Go never turns to a module's own host.
  const proxies = await mustRun(await requireOnPath('go'), ['env', 'GOPROXY']);
  const env = { GOPROXY: proxies.replace(/[,|]direct$/, ''), CGO_ENABLED: '0' };
  return mustRun('go', args, { cwd, env, timeout: BUILD_TIMEOUT_MS });
}

/** A cold build takes several minutes. */
export async function egctl() {
  const folder = await installOnce(`egctl-${ENVOY_GATEWAY}`, async (directory) => {
    const [module, version] = ENVOY_GATEWAY.split('@');
    mkdirSync(directory, { recursive: true });
    writeFileSync(
      join(directory, 'go.mod'),
      `module egctl\ngo 1.26.6\nrequire ${module} ${version}\nreplace ${CONTRIB} => ${CONTRIB} ${CONTRIB_VERSION}\n`,
    );
    // Unoptimised and with no debug data, it builds much sooner, and a translation is quick either way.
    const quickly = ['-gcflags=all=-N -l -dwarf=false', '-ldflags=-s -w'];
    await go(['build', '-mod=mod', ...quickly, '-o', 'egctl', `${module}/cmd/egctl`], directory);
  });
  return join(folder, 'egctl');
}

/** The folder that holds a Go module's files. */
export async function goModule(moduleAtVersion) {
  return JSON.parse(await go(['mod', 'download', '-json', moduleAtVersion])).Dir;
}
