import type { Attempts } from './attempts.ts';

/**
 * Who wants the work that an abort signal belongs to. Every protocol already passes its signal down to the origin client,
 * so the signal carries this and no protocol has to know of it.
 */
export interface Demand {
  /** The address of the client that the work was begun for. */
  readonly client: string;
  /** Since when a client has been waiting for an answer, if one is. All its waits for the origin count from then. */
  readonly sinceMs: number | undefined;
  /** Its caller is served from what is held unless the origin answers soon, so it waits for no pause and no place. */
  readonly urgent?: boolean | undefined;
  /** The origin client notes here when it waits and when it sends. */
  readonly attempts?: Attempts;
  /** Only for work that goes on after its caller has left. */
  readonly fill?: FillDemand;
}

export interface FillDemand {
  hasReader(): boolean;
  /** Aborts the signal. */
  giveWay(): void;
}

interface SignalWithDemand extends AbortSignal {
  readonly demand?: Demand;
}

/** Gives back the same signal. */
export function withDemand(signal: AbortSignal, demand: Demand): AbortSignal {
  return Object.assign(signal, { demand });
}

export function demandOf(signal: SignalWithDemand | undefined): Demand | undefined {
  return signal?.demand;
}

/** A fill that is read only by another fill is wanted only as long as that one is. */
export function isWanted(signal: AbortSignal): boolean {
  return !signal.aborted && (demandOf(signal)?.fill?.hasReader() ?? true);
}
