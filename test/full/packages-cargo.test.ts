import { describeRegistry } from '../packages/real-clients.ts';
import { cargo } from '../packages/registries/cargo.ts';

describeRegistry(cargo);
