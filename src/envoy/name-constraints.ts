/** The extension that keeps an authority to some hosts (RFC 5280, 4.2.1.10). */
import { isIP } from 'node:net';
import { AsnConvert } from '@peculiar/asn1-schema';
import {
  GeneralName,
  GeneralSubtree,
  GeneralSubtrees,
  id_ce_nameConstraints,
  NameConstraints,
} from '@peculiar/asn1-x509';
import { Extension, type X509Certificate } from '@peculiar/x509';
import ipaddr from 'ipaddr.js';

function subtrees(names: readonly Partial<GeneralName>[]): GeneralSubtrees | undefined {
  if (names.length === 0) return undefined;
  return new GeneralSubtrees(names.map((name) => new GeneralSubtree({ base: new GeneralName(name) })));
}

/** A kind of name that the extension does not mention is free, so it always speaks of both host names and addresses. */
export function constraintsFor(hosts: readonly string[]): Extension {
  const [names, addresses] = [hosts.filter((host) => !isIP(host)), hosts.filter((host) => isIP(host))];
  // A permitted name brings all below it, unless that is excluded. It cannot be where one of those is listed too.
  const leaves = names.filter((name) => !names.some((other) => other.endsWith(`.${name}`)));
  const permittedSubtrees = subtrees([
    ...(names.length > 0 ? names : ['invalid']).map((dNSName) => ({ dNSName })),
    ...addresses.map((address) => ({ iPAddress: `${address}/${isIP(address) === 4 ? 32 : 128}` })),
  ]);
  const excludedSubtrees = subtrees([
    ...leaves.map((name) => ({ dNSName: `.${name}` })),
    ...(addresses.length > 0 ? [] : [{ iPAddress: '0.0.0.0/0' }, { iPAddress: '::/0' }]),
  ]);
  const constraints = Object.assign(new NameConstraints(), { permittedSubtrees, excludedSubtrees });
  return new Extension(id_ce_nameConstraints, true, AsnConvert.serialize(constraints));
}

export function hasConstraints(certificate: X509Certificate, wanted: Extension): boolean {
  const held = certificate.getExtension(id_ce_nameConstraints);
  return held !== null && Buffer.from(held.value).equals(Buffer.from(wanted.value));
}

/** Whether each subtree of the host's own kind holds it. */
function within(trees: GeneralSubtrees | undefined, host: string): boolean[] {
  return [...(trees ?? [])].flatMap(({ base: { dNSName, iPAddress } }) => {
    if (!isIP(host)) {
      const name = dNSName?.toLowerCase();
      return name === undefined ? [] : [name === '' || host === name || host.endsWith(name.replace(/^\.?/, '.'))];
    }
    if (iPAddress === undefined || !ipaddr.isValidCIDR(iPAddress)) return [];
    const [address, network] = [ipaddr.parse(host), ipaddr.parseCIDR(iPAddress)];
    return [address.kind() === network[0].kind() && address.match(network)];
  });
}

/** The hosts for which a client would refuse this authority's leaves. */
export function forbiddenHosts(certificate: X509Certificate, hosts: readonly string[]): string[] {
  const extension = certificate.getExtension(id_ce_nameConstraints);
  if (!extension) return [];
  const { permittedSubtrees, excludedSubtrees } = AsnConvert.parse(extension.value, NameConstraints);
  return hosts.filter((host) => {
    const permitted = within(permittedSubtrees, host);
    return (permitted.length > 0 && !permitted.includes(true)) || within(excludedSubtrees, host).includes(true);
  });
}
