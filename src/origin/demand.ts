/**
 * Who wants the work that an abort signal belongs to. Every protocol already passes its signal down to the origin client,
 * so this travels with it and no protocol has to know of it.
 */
export interface Demand {
  /** The address of the client that the work was begun for. */
  readonly client: string;
  /** Only for work that goes on after its caller has left. */
  readonly fill?: FillDemand;
}

export interface FillDemand {
  /** Its caller is served stale unless the origin answers soon, so time in a queue would pass for an outage. */
  readonly urgent: boolean;
  hasReader(): boolean;
  /** Aborts the signal. */
  giveWay(): void;
}

const demands = new WeakMap<AbortSignal, Demand>();

export function attachDemand(signal: AbortSignal, demand: Demand): void {
  demands.set(signal, demand);
}

export function demandOf(signal: AbortSignal | undefined): Demand | undefined {
  return signal && demands.get(signal);
}

/** A fill that is read only by another fill is wanted only as long as that one is. */
export function isWanted(signal: AbortSignal): boolean {
  return !signal.aborted && (demandOf(signal)?.fill?.hasReader() ?? true);
}
