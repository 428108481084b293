import { describeRegistry } from '../packages/real-clients.ts';
import { npm } from '../packages/registries/npm.ts';

describeRegistry(npm);
