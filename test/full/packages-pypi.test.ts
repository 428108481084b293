import { describeRegistry } from '../packages/real-clients.ts';
import { pypi } from '../packages/registries/pypi.ts';

describeRegistry(pypi);
