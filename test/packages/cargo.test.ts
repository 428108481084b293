import { describeRegistry } from './real-clients.ts';
import { cargo } from './registries/cargo.ts';

describeRegistry(cargo);
