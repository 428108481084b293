import { describeRegistry } from './real-clients.ts';
import { apt } from './registries/apt.ts';

describeRegistry(apt);
