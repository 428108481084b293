import { healthProtocol } from '../protocols/health.ts';
import type { Protocol } from '../protocols/protocol.ts';
import { History } from '../telemetry/history.ts';
import { adminProtocol } from './admin.ts';
import { checksProtocol } from './checks.ts';
import type { OperationsContext } from './context.ts';
import { HistoryFiles } from './history-files.ts';
import { metricsProtocol } from './metrics.ts';
import { purgeCommands } from './purge-commands.ts';
import { watchReplica } from './replica.ts';
import { statusReporter } from './status.ts';
import { webhookProtocol } from './webhooks/webhooks.ts';

/** The service's own routes. */
export function operationsProtocols(context: OperationsContext): Protocol[] {
  const readState = watchReplica(context);
  const history = new History(context.events);
  const files = new HistoryFiles(context, history);
  const admin = adminProtocol(context, statusReporter(context, readState, history), purgeCommands(context, history));
  return [
    healthProtocol(() => !context.activity.draining),
    checksProtocol(context),
    metricsProtocol(context, readState),
    { ...admin, start: () => files.open(), close: () => files.close() },
    webhookProtocol(context),
  ];
}
