/** Puts environment variables into a config's strings. */

export type Environment = Readonly<Record<string, string | undefined>>;

export interface VariableRules {
  readonly environment: Environment;
  /** A variable that is not set is empty, and no mistake. */
  readonly mayBeUnset: boolean;
  /** The line break that ends a value stays. */
  readonly verbatim: boolean;
  fail(message: string): never;
}

const REFERENCE = /\$\$\{|\$\{([^}]*)(\}?)|(\$?)\$([A-Za-z]\w+|[A-Z]\b)/g;
/** What Kubernetes, a shell, Windows or a template would have replaced. As a token, it would be one that anyone can guess. */
const FOREIGN_REFERENCE = /^(\$\(.+\)|%[A-Z_][A-Z0-9_]+%|\{\{.+\}\})$/;

function lookUp(name: string, { environment, verbatim }: VariableRules): string | undefined {
  const value = Object.hasOwn(environment, name) ? environment[name] : undefined;
  // A Secret that was made from a file brings the file's ends with it.
  return verbatim ? value : value?.replace(/^\uFEFF|(?<![\r\n])[\r\n]+$/g, '');
}

function braced(inside: string, rules: VariableRules): string {
  const [, name, fallback] = /^([A-Za-z_]\w*)(?::-(.*))?$/.exec(inside) ?? [];
  if (!name) return rules.fail('expected ${NAME} or ${NAME:-default}; write $${ for the text itself');
  const set = lookUp(name, rules);
  const value = fallback === undefined ? set : set || fallback;
  return value ?? (rules.mayBeUnset ? '' : rules.fail(`the environment variable ${name} is not set`));
}

/** A password may have a `$`, so one that names no variable is a mistake only where it looks like a variable. */
function looksLikeVariable(name: string, before: string, after: string): boolean {
  return before + after === '' || (/^[A-Z][A-Z0-9_]+$/.test(name) && !/[A-Za-z0-9]$/.test(before));
}

export function expandVariables(text: string, rules: VariableRules): string {
  const replace = (
    found: string,
    inside?: string,
    closer?: string,
    doubled?: string,
    name?: string,
    at = 0,
  ): string => {
    if (inside !== undefined) return braced(closer ? inside : '', rules);
    if (name === undefined) return '${';
    const value = lookUp(name, rules);
    const [before, after] = [text.charAt(at - 1), text.charAt(at + found.length)];
    if (value === undefined && !looksLikeVariable(name, before, after)) return found;
    if (doubled) return found.slice(1);
    // The name is not repeated, since it may be the rest of a password.
    const unset = 'a $NAME here is no variable that is set; set it, or write $$NAME for the text itself';
    return value ?? (rules.mayBeUnset ? '' : rules.fail(unset));
  };
  return text.replace(REFERENCE, replace);
}

export function isForeignReference(text: string): boolean {
  return FOREIGN_REFERENCE.test(text);
}
