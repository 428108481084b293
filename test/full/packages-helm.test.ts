import { describeRegistry } from '../packages/real-clients.ts';
import { helm } from '../packages/registries/helm.ts';

describeRegistry(helm);
