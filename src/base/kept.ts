/**
 * Gives the value that `make` made under this name before a reload, or else makes it. `make` gets a copy of `context`,
 * whose fields each later reload replaces with those of its own call. So the value must read them when it needs them.
 */
export type Keep = <Context extends object, Value>(
  name: string,
  context: Context,
  make: (latest: Context) => Value,
) => Value;

/** What outlives a reload. */
export class Kept {
  readonly #byName = new Map<string, { readonly latest: object; readonly value: unknown }>();

  /** Runs `build`, and renews the contexts of what it has kept only if it returns. */
  renew<Built>(build: (keep: Keep) => Built): Built {
    const renewals = new Map<object, object>();
    const built = build((name, context, make) => {
      let kept = this.#byName.get(name);
      if (!kept) {
        const latest = { ...context };
        kept = { latest, value: make(latest) };
        this.#byName.set(name, kept);
      }
      renewals.set(kept.latest, context);
      return kept.value as ReturnType<typeof make>;
    });
    for (const [latest, context] of renewals) Object.assign(latest, context);
    return built;
  }
}
