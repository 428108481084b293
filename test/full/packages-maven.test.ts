import { describeRegistry } from '../packages/real-clients.ts';
import { maven } from '../packages/registries/maven.ts';

describeRegistry(maven);
