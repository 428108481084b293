import { readFile } from 'node:fs/promises';
import { packagedFile } from '../base/package.ts';
import { Evaluator } from './evaluator.ts';
import { isLocalCaller } from './local-caller.ts';
import { ownRule, type Rules } from './rules.ts';

/** policy/default.rego. It is given only the fields that it reads, which have few values, so each verdict is kept. */
export async function loadDefaultRules(adminTokenSet: boolean): Promise<Rules> {
  const module = await WebAssembly.compile(await readFile(packagedFile('policy/default.wasm')));
  const evaluator = new Evaluator({ module, data: { admin_token_set: adminTokenSet } });
  const verdicts = new Map<string, boolean>();
  return {
    allows(question, client) {
      const { protocol, action, admin, inPlace } = question;
      const local = isLocalCaller(question, client);
      const key = `${local} ${action} ${admin} ${inPlace} ${protocol}`;
      let allowed = verdicts.get(key);
      if (allowed === undefined) {
        allowed = evaluator.evaluate(ownRule('allow'), { local, protocol, action, admin, in_place: inPlace }) === true;
        verdicts.set(key, allowed);
      }
      return allowed;
    },
    close: async () => {},
  };
}
