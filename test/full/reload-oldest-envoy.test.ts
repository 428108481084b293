import { OLDEST_ENVOY_VERSION } from '../../src/tools/pins.ts';
import { installTool } from '../../src/tools/tools.ts';

process.env.CACHEW_ENVOY = await installTool('envoy', { version: OLDEST_ENVOY_VERSION });
await import('./service-reload-up.test.ts');
