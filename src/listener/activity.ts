/** Counts the requests that are under way, so that a shutdown knows when it may go on. */
export class Activity {
  draining = false;
  /** Envoy has asked the hook for its health, and so will stop calling a replica that drains. */
  healthChecked = false;
  #underWay = 0;
  #lastAtMs = 0;

  /** How long nothing has been under way. */
  get idleMs(): number {
    return this.#underWay > 0 ? 0 : Date.now() - this.#lastAtMs;
  }

  begin(): void {
    this.#underWay++;
  }

  /** Probes and scrapes never stop coming, so they do not count as a sign of life. */
  end(byClient: boolean): void {
    this.#underWay--;
    if (byClient) this.#lastAtMs = Date.now();
  }
}
