export interface Finding {
  readonly check: string;
  /** Only a `fail` changes the exit code. A check that could not be made is a `skip`. */
  readonly verdict: 'ok' | 'warn' | 'fail' | 'skip';
  readonly detail: string;
  readonly mend?: string;
}

export const ok = (check: string, detail: string): Finding => ({ check, verdict: 'ok', detail });
export const skip = (check: string, detail: string): Finding => ({ check, verdict: 'skip', detail });
export const warn = (check: string, detail: string, mend: string): Finding => ({
  check,
  verdict: 'warn',
  detail,
  mend,
});
export const fail = (check: string, detail: string, mend: string): Finding => ({
  check,
  verdict: 'fail',
  detail,
  mend,
});
