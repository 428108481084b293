// Java checks no name constraints on a certificate that it trusts directly. docs/proxy.md says so, and this keeps that true.
import { CLIENTS, describeStolenKey } from '../proxy/stolen-key.ts';

describeStolenKey(
  ['go', 'skopeo', 'cargo', 'java'].map((name) => [name, CLIENTS[name]]),
  { fooled: ['java'] },
);
